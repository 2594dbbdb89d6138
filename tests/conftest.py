"""Settings that every test shares."""

import os

# With a test process on each core, idle threads must sleep, and not spin. NumPy reads these when it loads.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

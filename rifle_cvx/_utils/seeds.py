"""Random number generators that are independent of the user's own, even from the same seed."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Stream = np.random.Generator | np.random.BitGenerator | np.random.RandomState
Seed = int | np.integer | Sequence[int] | NDArray[np.integer] | np.random.SeedSequence | _Stream | None


def private_stream(seed: Seed, purpose: str) -> np.random.Generator:
    """Return a generator for one `purpose`, whose name is hashed into the seed.

    Data that a user made with `default_rng(0)` must not meet the same draws again here. A `Generator` or `BitGenerator`
    is used as it is, whatever the purpose, since its state moves on and cannot repeat. A `RandomState` is asked for a
    seed, and for None so is NumPy's global one, as in scikit-learn.
    """
    if isinstance(seed, np.random.Generator | np.random.BitGenerator):
        return np.random.default_rng(seed)
    if seed is None or seed is np.random:
        seed = np.random.randint(2**31 - 1, size=4)  # noqa: NPY002
    elif isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(2**31 - 1))
    try:
        root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be one or more whole numbers of at least 0, a NumPy generator or None; got {seed!r}"
        ) from None
    key = zlib.crc32(f"rifle_cvx {purpose}".encode())
    return np.random.default_rng(np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, key)))

"""joblib's internals."""

from joblib.parallel import get_active_backend


def backend_can_stream() -> bool:
    """Return whether the active backend can hand results over as they finish."""
    backend, _ = get_active_backend()
    return backend.supports_return_generator

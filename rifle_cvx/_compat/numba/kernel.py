"""The dispatcher of every compiled kernel."""

import logging
from collections.abc import Callable
from functools import cache, partial

from numba.core.registry import CPUDispatcher

from rifle_cvx._compat.numba.boxing import SignalSafeCompiler
from rifle_cvx._compat.numba.cache import KernelCache
from rifle_cvx._utils.interrupts import uninterrupted
from rifle_cvx._utils.warning_filters import keeping_filters

# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nopython": True, "nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


class Kernel(CPUDispatcher):
    """A Numba function that Ctrl-C cannot crash, and whose cached machine code is never out of date."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function, targetoptions=dict(_OPTIONS), pipeline_class=SignalSafeCompiler)
        try:
            self._cache = KernelCache(self)
        except RuntimeError as error:
            if "no locator available" not in str(error):
                raise
            _log_missing_cache()

    def _compile_for_args(self, *arguments: object) -> Callable[..., object]:
        # LLVM calls back into Python as it compiles or loads code. An interrupt there is lost, or leaves it half done.
        return uninterrupted(partial(keeping_filters(super()._compile_for_args), *arguments))

    def __reduce__(self) -> str:
        # A string tells pickle to store the kernel by its global name, as it does a plain function.
        return self.__qualname__


@cache
def _log_missing_cache() -> None:
    # Logged, because a warning would stop the import wherever warnings are errors.
    logging.getLogger("rifle_cvx").warning(
        "No cache folder is writable, so rifle_cvx compiles its loops again in each process. "
        "Set NUMBA_CACHE_DIR to a writable folder to keep them."
    )

"""Keeping kernels' machine code on disk, for only as long as all that went into it is unchanged.

Numba's own cache watches the kernel's file alone, though the machine code also holds the kernels that it calls, the
constants that they read and the compiler's options. It also numbers its files through an index, which two processes
can write at once. Here a file's name says all that it was made from, so there is no index, and no file is ever stale.
"""

import hashlib
import inspect
import logging
import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

from rifle_cvx._compat.numba import boxing
from rifle_cvx._utils.files import atomic_write

# Another Python or Numba may share the folder, so its files are removed only once they are this old.
_OTHER_VERSIONS_SECONDS = 30 * 24 * 3600
# Numba's environment variables that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "DISABLE_INTEL_SVML")

_log = logging.getLogger("rifle_cvx")


class KernelCache(FunctionCache):
    """A file for each signature, named kernel.versions.code.signature.nbc, in the folder that Numba chooses."""

    def __init__(self, kernel: Dispatcher) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel

    def load_overload(self, signature: tuple, context: Any) -> CompileResult | None:
        """Load the machine code for a signature, or return None if it must be compiled."""
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            payload = pickle.loads(path.read_bytes())
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return None  # Absent or damaged, so it is compiled and written anew.
        return self._impl.rebuild(context, payload)

    def save_overload(self, signature: tuple, result: CompileResult) -> None:
        """Write the machine code for a signature, and remove the files that it makes obsolete."""
        if not self._impl.check_cachable(result):
            return
        path = self._path(signature, result.codegen)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as stream:
                stream.write(dumps(self._impl.reduce(result)))
        except OSError as error:
            _log.warning("rifle_cvx will have to compile %s again: %s", path.name, error)
        else:
            _remove_outdated(path)

    def _path(self, signature: tuple, codegen: Any) -> Path:
        """Name the file by digests of the libraries' versions, the kernel's code, and its argument types.

        The first includes Numba's settings. The second includes `boxing`, which generates part of the machine code. The
        third includes the target CPU.
        """
        function = self._kernel.py_func
        name = f"{Path(function.__code__.co_filename).stem}-{function.__name__}"
        settings = [getattr(numba.config, setting, None) for setting in _SETTINGS]
        versions = _digest(sys.implementation.cache_tag, numba.__version__, np.__version__, settings)
        code = _digest(inspect.getsource(boxing), *_ingredients(self._kernel, set()))
        arguments = _digest(codegen.magic_tuple(), *(part for kind in signature for part in _type_parts(kind)))
        return Path(self.cache_path, f"{name}.{versions}.{code}.{arguments}.nbc")


def _remove_outdated(newest: Path) -> None:
    """Remove the earlier code of this kernel, and the old files of other versions of Python and the libraries."""
    name, versions, code, *_ = newest.name.split(".")
    for path in newest.parent.glob("*.nb[ci]"):
        with suppress(OSError):  # Another process may be removing it too.
            if path.name.startswith(f"{name}.{versions}."):
                is_outdated = f".{code}." not in path.name
            else:
                is_old = time.time() - path.stat().st_mtime > _OTHER_VERSIONS_SECONDS
                is_outdated = is_old and f".{versions}." not in path.name
            if is_outdated:
                path.unlink()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _type_parts(kind: numba.types.Type) -> Iterator[object]:
    """Yield what identifies a type.

    The name of a named tuple's type leaves out its fields, whose order the machine code relies on.
    """
    yield str(kind), getattr(kind, "fields", None)
    if isinstance(kind, numba.types.BaseTuple):
        for member in kind:
            yield from _type_parts(member)


def _ingredients(value: object, seen: set[Dispatcher]) -> Iterator[object]:
    """Yield all that the compiler reads of a value, in a form that is the same in every process.

    `seen` collects the kernels that were expanded already, so that each is expanded once.
    """
    if isinstance(value, Dispatcher):
        yield value.py_func.__name__
        if value not in seen:
            seen.add(value)
            yield from _ingredients(_kernel_parts(value), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, ModuleType) or callable(value):
        yield getattr(value, "__name__", None), getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
    else:
        yield value


def _kernel_parts(kernel: Dispatcher) -> list[object]:
    """Return a kernel's code, defaults and options, and the globals and modules' attributes that it uses."""
    function = kernel.py_func
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    # NumPy's attributes are left out, since its version is in the file's name already.
    modules = [vars(value) for value in used if isinstance(value, ModuleType) and value is not np]
    attributes = [module[name] for module in modules for name in names if name in module]
    return [function.__code__, function.__defaults__, sorted(kernel.targetoptions.items()), used, attributes]


def _names(code: CodeType) -> set[str]:
    """Return the globals and attributes that the code names, in its inner functions too."""
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))

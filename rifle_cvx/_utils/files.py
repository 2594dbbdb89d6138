"""Atomic writes: the content goes to a scratch file in the same folder, which is then renamed over the target."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

# A scratch file's name repeats only this much of its target's, to leave room within the file system's limit.
_MAX_NAME_CHARACTERS = 80


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a stream whose content replaces `path` only once the block has ended without an error."""
    if _is_device(path):
        with open(path, "wb") as device:
            yield device
        return
    target, scratch, stream = _open_beside(path)
    try:
        with stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        scratch.replace(target)
    except OSError as error:
        if not is_out_of_room(error):
            raise
        cause = f"there is no room in its folder or in the temporary folder ({error.strerror})"
        raise OSError(error.errno, f"cannot write {os.fspath(path)}: {cause}; nothing was replaced") from error
    finally:
        scratch.unlink(missing_ok=True)


def is_out_of_room(error: BaseException) -> bool:
    """Return whether the cause is a full disk, a quota, or a limit on the size of a file."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(path: PathLike) -> None:
    """Fail now, before any long work, if `atomic_write` could not start."""
    if not _is_device(path):
        _, scratch, stream = _open_beside(path)
        stream.close()
        scratch.unlink()


def _is_device(path: PathLike) -> bool:
    """Return whether the path is a pipe or a device such as /dev/stdout, which must never be replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _open_beside(path: PathLike) -> tuple[Path, Path, BinaryIO]:
    """Return the real path of the target, the path of a new scratch file beside it, and that file's stream."""
    # A link is followed, so that it still points at the file afterwards.
    target = Path(os.path.realpath(path))
    scratch = target.parent / f".{target.name[:_MAX_NAME_CHARACTERS]}.{secrets.token_hex(4)}.part"
    try:
        if target.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if not target.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "its folder does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        return target, scratch, open(scratch, "xb")
    except OSError as error:
        raise type(error)(f"cannot write {os.fspath(path)}: {error.strerror}") from None

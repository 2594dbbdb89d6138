"""Opening a model file, and refusing one that is foreign, damaged, too large or too new."""

import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.interrupts import interrupts_unwrapped
from rifle_cvx.io.model_files.writer import (
    ARRAY_TYPES,
    DOCUMENT,
    FORMAT,
    NARROW_TYPES,
    SIGNATURE,
    ModelFileError,
    check_size,
)


class ModelArchive:
    """An open model file.

    `document` is its parsed JSON. A record that the model refers to several times is stored once, with a number;
    `shared` has those that have been built so far.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._arrays_read: set[int] = set()
        self.shared: dict[int, object] = {}
        self.document = json.loads(archive.read(DOCUMENT))

    def array(self, number: int) -> np.ndarray:
        """Read an array by its number. Only plain numeric types are accepted, so nothing is unpickled."""
        # Reading one member many times would get round the limit on size.
        if number in self._arrays_read:
            raise ValueError(f"array {number} is used twice")
        self._arrays_read.add(number)
        content = io.BytesIO(self._archive.read(f"{number:d}.npy"))
        np.lib.format.read_magic(content)
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(content)
        if dtype.str not in (*ARRAY_TYPES.values(), *NARROW_TYPES) or fortran_order:
            raise ValueError(f"array {number} has the type {dtype}")
        return np.frombuffer(content.getbuffer(), dtype, math.prod(shape), content.tell()).reshape(shape)


@contextmanager
def open_model_file(path: PathLike) -> Iterator[ModelArchive]:
    """Open a model file. Whatever goes wrong while it is being read becomes a `ModelFileError`."""
    name = os.fspath(path)
    not_a_model = ModelFileError(f"{name} is not a rifle_cvx model file")
    with interrupts_unwrapped(), open(path, "rb") as stream:
        # Every zip file starts with "PK".
        if stream.read(2) != b"PK":
            raise not_a_model
        try:
            with zipfile.ZipFile(stream) as archive:
                if DOCUMENT not in archive.namelist():
                    raise not_a_model
                sizes = [member.file_size for member in archive.infolist()]
                check_size(path, archive.getinfo(DOCUMENT).file_size, sum(sizes))
                model_file = ModelArchive(archive)
                if not isinstance(model_file.document, dict) or model_file.document.get("signature") != SIGNATURE:
                    raise not_a_model
                if model_file.document["format"] > FORMAT:
                    raise ModelFileError(
                        f"{name} has format {model_file.document['format']}, from a newer rifle_cvx; "
                        f"this one reads up to format {FORMAT}, so upgrade it"
                    )
                yield model_file
        except ModelFileError:
            raise
        except Exception as error:
            raise ModelFileError(f"{name} is truncated or damaged: {error}") from error

"""A zip of one JSON document and plain arrays, written atomically and read defensively."""

import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sklpv._typing import Array

Location = str | os.PathLike[str]
DOCUMENT = "model.json"
_MAX_DOCUMENT = 64 * 2**20


@contextmanager
def replacing(path: Location) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once all is on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target}: its folder does not exist. Create it first."
        )
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: Location, document: dict[str, Any], arrays: dict[str, Array]) -> None:
    text = json.dumps(document, indent=1, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(DOCUMENT, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


class Reader:
    """Members are stored uncompressed, so no honest one is larger than the file."""

    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        self.archive, self.file_size = archive, file_size

    def document(self) -> Any:
        if self._size(DOCUMENT) > _MAX_DOCUMENT:
            raise ValueError(f"{DOCUMENT} is too large")
        return json.loads(self.archive.read(DOCUMENT))

    def array(self, name: str, shape: tuple[int | None, ...], kind: str = "f") -> Array:
        """Check the header before allocating. None in `shape` allows any length."""
        with self.archive.open(f"{name}.npy") as member:
            major, _ = npy.read_magic(member)
            read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
            declared, _, dtype = read_header(member)
        size = math.prod(declared) * dtype.itemsize
        if not 0 <= size <= self._size(f"{name}.npy"):
            raise ValueError(
                f"array {name} declares a size of {size:,} bytes, too large for the file"
            )
        fits = len(declared) == len(shape) and all(
            n in (None, m) for n, m in zip(shape, declared, strict=True)
        )
        if dtype.kind != kind or not fits:
            raise ValueError(
                f"array {name} is {dtype} of shape {declared}, where {shape} is needed"
            )
        with self.archive.open(f"{name}.npy") as member:
            array = npy.read_array(member, allow_pickle=False)
            member.read(1)  # reaching the end checks the CRC
        if not np.isfinite(array).all():
            raise ValueError(f"array {name} is not finite")
        return array

    def _size(self, name: str) -> int:
        size = self.archive.getinfo(name).file_size
        if size > self.file_size:
            raise ValueError(f"{name} declares a size of {size:,} bytes, too large for the file")
        return size

"""A zip of one JSON document and plain arrays, written atomically and read defensively."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sklpv._typing import Array

Location = str | os.PathLike[str]
DOCUMENT = "model.json"
_MAX_DOCUMENT = 64 * 2**20
_MAX_INFLATION = 16  # all members over the file, should someone have zipped it again


@contextmanager
def replacing(path: Location) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once all is on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {target}: its folder does not exist. Create it first."
        )
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"Cannot write {target}: it is a pipe or a device. Name a regular file.")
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
    text = json.dumps(document, indent=1, default=_plain)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(DOCUMENT, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def _plain(value: Any) -> Any:
    """JSON knows Python's own numbers only."""
    if isinstance(value, np.ndarray | np.integer | np.bool_):
        return value.tolist()
    if isinstance(value, Real):
        return float(value)
    raise TypeError(f"Cannot save a {type(value).__name__}. Use numbers, strings and arrays.")


class Reader:
    """Members are stored uncompressed, so no honest one is larger than the file."""

    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        self.archive, self.file_size = archive, file_size
        self._allowance = _MAX_INFLATION * file_size

    def document(self) -> Any:
        return json.loads(self._read(DOCUMENT, _MAX_DOCUMENT))

    def array(self, name: str, shape: tuple[int | None, ...], kind: str = "f") -> Array:
        """Check the header before allocating. None in `shape` allows any length."""
        content = self._read(f"{name}.npy", self.file_size)
        member = io.BytesIO(content)
        major, _ = npy.read_magic(member)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        declared, _, dtype = read_header(member)
        size = math.prod(declared) * dtype.itemsize
        if not 0 <= size <= len(content):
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
        if member.tell() + size != len(content):
            raise ValueError(f"array {name} is not of the size that it declares")
        array = npy.read_array(io.BytesIO(content), allow_pickle=False)
        if not np.isfinite(array).all():
            raise ValueError(f"array {name} is not finite")
        return array

    def _read(self, name: str, limit: int) -> bytes:
        """Return a whole member, whose checksum holds, before anything parses it."""
        info = self.archive.getinfo(name)
        size = info.file_size
        # zipfile inflates the other methods in one go, whatever size they declare.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by method {info.compress_type}")
        if size > min(limit, self.file_size, self._allowance):
            raise ValueError(f"{name} declares a size of {size:,} bytes, too large for the file")
        self._allowance -= size
        with self.archive.open(info) as member:
            return member.read(size + 1)  # reaching the end checks the CRC

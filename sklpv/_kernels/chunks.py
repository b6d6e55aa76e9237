"""Cut time into chunks, so that memory does not grow with the length of a record."""

import numpy as np

from sklpv._kernels.structure import Structure
from sklpv._typing import Array

CHUNK_ENTRIES = 2**18  # of a chunk's largest array, which should stay in cache
COMPILED_CHUNK = 2048  # rows, for the light compiled kernels, where the cost of a call matters


def pad(signal: Array, size: int, value: float = 0) -> Array:
    if len(signal) == size:
        return signal
    padded = np.full((size, *signal.shape[1:]), value, signal.dtype)
    padded[: len(signal)] = signal
    return padded


def unmeasured(structure: Structure, length: int) -> Array:
    return np.broadcast_to(np.nan, (length, structure.n_outputs))


def chunks(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def first_rows(starts: Array, length: int) -> Array:
    first = np.zeros(length, bool)
    first[starts] = True
    return first

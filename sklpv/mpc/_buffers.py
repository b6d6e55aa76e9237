"""Call a CasADi function on NumPy arrays. Its own conversions take longer than the functions."""

from typing import Any

import numpy as np

from sklpv._typing import Array


class Buffered:
    """For a function with dense arguments and results.

    CasADi stores columns first, so pass each matrix transposed. Results come back flat.
    """

    def __init__(self, function: Any, inputs: tuple[int, ...] | None = None) -> None:
        """`inputs` lists the arguments that calls pass, if not all. The others are zero."""
        self._function, self._inputs = function, inputs
        self._buffer, self._evaluate = function.buffer()
        indices = range(function.n_in()) if inputs is None else inputs
        self._arguments = [np.zeros(function.nnz_in(k)) for k in indices]
        self._results = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in zip(indices, self._arguments, strict=True):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._results):
            self._buffer.set_res(k, array.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, self._inputs)

    def __call__(self, *arguments: Array) -> list[Array]:
        for array, values in zip(self._arguments, arguments, strict=True):
            array[:] = values.ravel()
        self._evaluate()
        return [array.copy() for array in self._results]

    def stats(self) -> dict[str, Any]:
        return self._buffer.stats()

"""The derivatives of the predictor along a trajectory: Jacobians, and their adjoint."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from sklpv._kernels.banded import Recursion
from sklpv._kernels.chunks import CHUNK_ENTRIES, chunks, first_rows, pad, unmeasured
from sklpv._kernels.native import calls as native
from sklpv._kernels.partials import Block, Partials, partials
from sklpv._kernels.sensitivity import WINDOW, LiftedSystem
from sklpv._kernels.structure import Structure
from sklpv._typing import Array

Result = TypeVar("Result")
_SPAN_ENTRIES = 2**19
_KEPT_ENTRIES = 2**23  # partial derivatives are kept for a second use, up to this many


class JacobianChunk(NamedTuple):
    rows: slice
    J: Array  # (rows, n_outputs, order + n_parameters)
    final_sensitivity: Array  # of the next state


class Tangent:
    """The predictor, linearised along a trajectory. It needs no compilation."""

    def __init__(
        self,
        structure: Structure,
        theta: Array,
        states: Array,
        v: Array,
        starts: Array,
        y: Array | None = None,
    ) -> None:
        self.structure, self.theta, self._first = structure, theta, first_rows(starts, len(v))
        self._signals = states, v, unmeasured(structure, len(v)) if y is None else y
        n, n_y = structure.order, structure.n_outputs
        width = max(n_y * (n + structure.n_parameters), (n + n_y) * (WINDOW * n_y + n))
        self._size = WINDOW * min(max(CHUNK_ENTRIES // (width * WINDOW), 8), 128)
        # A row's partial derivatives are far smaller than its Jacobian, so they come in long spans.
        entries = (n + n_y) * (3 * n + sum(structure.hidden) + 8)
        self._spans = chunks(len(v), self._size * max(_SPAN_ENTRIES // (entries * self._size), 1))
        self._keep = len(v) * entries < _KEPT_ENTRIES
        self._partials: dict[int, Partials] = {}
        self._recursions: dict[int, Recursion] = {}

    def jacobians(
        self, whitener: Callable[[slice], Array] | None = None, kept: Array | None = None
    ) -> Iterator[JacobianChunk]:
        """Yield the predictions' derivatives with respect to their record's initial state, and θ.

        `whitener` gives a matrix for each row of a chunk, to multiply its Jacobian by.
        With `kept`, a chunk holds only the rows that it marks.
        """
        s = np.zeros((self.structure.order, self.structure.order + self.structure.n_parameters))
        if native.library:
            yield from self._native_jacobians(s, whitener, kept)
            return
        for rows, (d_dz, blocks) in self._chunks():
            with np.errstate(all="ignore"):
                W = pad(whitener(rows), len(d_dz)) if whitener else None
                first = pad(self._first[rows], len(d_dz))
                wanted = None if kept is None else pad(kept[rows], len(d_dz))
                J, s = LiftedSystem(d_dz, first, W, wanted).jacobian(blocks, s)
            yield JacobianChunk(rows, J[: rows.stop - rows.start], s)

    def lifted(self) -> Iterator[tuple[slice, LiftedSystem]]:
        """Yield the linearisation of a single record, to be driven by noise."""
        for rows, (d_dz, _) in self._chunks():
            yield rows, LiftedSystem(d_dz, np.zeros(len(d_dz), bool))

    def pull_back(self, w: Array) -> tuple[Array, Array]:
        """Return the sum of J_kᵀ w_k, for θ and for each initial state, without forming J."""
        if native.library:
            return native.pull_back(self.structure, self.theta, self._first, *self._signals, w)
        n = self.structure.order
        costate, d_theta, d_z0 = np.zeros(n), np.zeros(len(self.theta)), []
        with np.errstate(all="ignore"):
            for rows in reversed(self._spans):
                (d_dz, blocks), first = self._linearise(rows), self._first[rows]
                m = len(first)
                g = np.einsum("kij,kj->ki", d_dz[:m, :, n:], w[rows])
                g[-1] += d_dz[m - 1, :, :n] @ costate
                recursion = self._recursions.get(rows.start) or Recursion(d_dz[:m, :, :n].mT, first)
                if self._keep:
                    self._recursions[rows.start] = recursion
                c = recursion.backward(g)
                d_z0.append(c[first])
                c[first] = 0
                both = np.hstack([np.vstack([c[1:], costate]), w[rows]])
                pulls = _once_each(partial(_pull, cotangent=both), blocks)
                sums = (pull.T @ b.features[:m] for pull, b in zip(pulls, blocks, strict=True))
                d_theta += np.concatenate([block.ravel() for block in sums])
                costate = c[0]
        return d_theta, np.concatenate(d_z0[::-1])

    def _native_jacobians(
        self, s: Array, whitener: Callable[[slice], Array] | None, kept: Array | None
    ) -> Iterator[JacobianChunk]:
        density = self.structure.n_outputs * (1 if kept is None else kept.mean())
        for rows in chunks(len(self._first), max(int(CHUNK_ENTRIES / s.shape[1] / density), 64)):
            first, z, v, y = (signal[rows] for signal in (self._first, *self._signals))
            W, wanted = whitener(rows) if whitener else None, None if kept is None else kept[rows]
            J, s = native.jacobian(self.structure, self.theta, first, z, v, y, s, W, wanted)
            yield JacobianChunk(rows, J, s)

    def _chunks(self) -> Iterator[tuple[slice, Partials]]:
        for span in self._spans:
            with np.errstate(all="ignore"):
                d_dz, blocks = self._linearise(span)
            for part in chunks(len(d_dz), self._size):
                effects = _once_each(partial(_rows_of, rows=part), blocks)
                own = [Block(e, b.features[part]) for e, b in zip(effects, blocks, strict=True)]
                rows = slice(span.start + part.start, min(span.start + part.stop, span.stop))
                yield rows, Partials(d_dz[part], own)

    def _linearise(self, rows: slice) -> Partials:
        """Padded to whole windows, with rows that leave the state as it is."""
        if rows.start in self._partials:
            return self._partials[rows.start]
        m = rows.stop - rows.start
        padded = rows if m % WINDOW == 0 else np.r_[rows, [rows.stop - 1] * (-m % WINDOW)]
        result = partials(self.structure, self.theta, *(s[padded] for s in self._signals))
        result.d_dz[m:] = np.eye(*result.d_dz.shape[1:])
        for block in result.blocks if m % WINDOW else ():
            block.features[m:] = 0
        if self._keep:
            self._partials[rows.start] = result
        return result


def _once_each(function: Callable[[Array | int], Result], blocks: list[Block]) -> list[Result]:
    """Apply a function to each block's effect. A layer's weights and bias share theirs."""
    effects = {id(block.effect): block.effect for block in blocks}
    results = {key: function(effect) for key, effect in effects.items()}
    return [results[id(block.effect)] for block in blocks]


def _rows_of(effect: Array | int, rows: slice) -> Array | int:
    return effect if isinstance(effect, int) or len(effect) == 1 else effect[rows]


def _pull(effect: Array | int, cotangent: Array) -> Array:
    if isinstance(effect, int):
        return cotangent[:, :effect]
    if len(effect) == 1:
        return cotangent @ effect[0].T
    return np.einsum("kij,kj->ki", effect[: len(cotangent)], cotangent)

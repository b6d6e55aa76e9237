"""The sizes of a model, and where each weight sits in its parameter vector."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sklpv._typing import Array


class Weights(NamedTuple):
    """A parameter vector cut into blocks, as NumPy or JAX arrays."""

    state: Any  # [A_i B_i offset_i], shape (n_states, n_scheduling + 1, columns)
    network: Any  # flat; `Structure.layers` cuts it further
    output: Any  # [C_i D_i offset_i], shape (n_outputs, n_scheduling + 1, columns)

    def pack(self) -> Array:
        return np.concatenate([np.ravel(block) for block in self])


@dataclass(frozen=True)
class Structure:
    """Everything about a model but its numbers. Kernels compile once for each.

    The signals that drive a model are its `n_inputs` inputs, followed by
    `n_measured` signals that only schedule it.
    """

    n_states: int
    n_inputs: int
    n_outputs: int
    n_measured: int = 0
    n_scheduling: int = 0
    hidden: tuple[int, ...] = ()
    activation: str = "tanh"
    scheduling_map: str = "bounded"
    feedthrough: bool = True
    intercept: bool = True

    @property
    def linear(self) -> "Structure":
        """The same model with no scheduling variable."""
        return replace(self, n_scheduling=0, hidden=(), activation="tanh", scheduling_map="bounded")

    @property
    def state_shape(self) -> tuple[int, int, int]:
        columns = self.n_states + self.n_inputs + self.intercept
        return self.n_states, self.n_scheduling + 1, columns

    @property
    def output_shape(self) -> tuple[int, int, int]:
        columns = self.n_states + self.n_inputs * self.feedthrough + self.intercept
        return self.n_outputs, self.n_scheduling + 1, columns

    @property
    def layer_shapes(self) -> list[tuple[int, int, bool]]:
        """Each layer's fan-out, fan-in, and whether it has a bias."""
        if self.n_scheduling == 0 or self.scheduling_map == "measured":
            return []
        n_signals = self.n_states + self.n_inputs + self.n_measured
        widths = (n_signals, *self.hidden, self.n_scheduling)
        # A bias on an unbounded output would only repeat M_0.
        biased = [True] * len(self.hidden) + [self.scheduling_map == "bounded"]
        return [(m, n, b) for (n, m), b in zip(pairwise(widths), biased, strict=True)]

    @property
    def block_sizes(self) -> tuple[int, int, int]:
        (a, b, c), (d, e, f) = self.state_shape, self.output_shape
        return a * b * c, sum(m * (n + bias) for m, n, bias in self.layer_shapes), d * e * f

    @property
    def n_parameters(self) -> int:
        return sum(self.block_sizes)

    def unpack(self, theta: Any) -> Weights:
        """Cut `theta` into blocks. Those of a NumPy array are views."""
        n_state, n_network, _ = self.block_sizes
        return Weights(
            theta[:n_state].reshape(self.state_shape),
            theta[n_state : n_state + n_network],
            theta[n_state + n_network :].reshape(self.output_shape),
        )

    def layers(self, network: Any) -> list[tuple[Any, Any]]:
        """Cut the network's block into a (matrix, bias or None) pair for each layer."""
        layers = []
        for m, n, biased in self.layer_shapes:
            bias = network[m * n : m * (n + 1)] if biased else None
            layers.append((network[: m * n].reshape(m, n), bias))
            network = network[m * (n + biased) :]
        return layers

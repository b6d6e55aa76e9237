"""The sizes of a model, and where each weight sits in its parameter vector."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from sklpv._compat.functools import cached_property
from sklpv._typing import Array


class Weights(NamedTuple):
    """A parameter vector cut into blocks, as NumPy or JAX arrays."""

    state: Any  # [A_i B_i offset_i], shape (n_states, n_scheduling + 1, columns)
    network: Any  # flat; `Structure.layers` cuts it further
    output: Any  # [C_i D_i offset_i], shape (n_outputs, n_scheduling + 1, columns)
    gain: Any  # K, shape (n_states, n_outputs); no columns unless the state is corrected
    arma: Any  # Θ, shape (n_outputs, n_disturbance)

    def pack(self) -> Array:
        return np.concatenate([np.ravel(block) for block in self])


@dataclass(frozen=True)
class Structure:
    """Everything about a model but its numbers. Kernels compile once for each.

    The signals that drive a model are its `n_inputs` inputs, followed by
    `n_measured` signals that only schedule it. With f and h the plant's equations,
    the disturbance w = y - h(x, v) follows an ARMA model with innovations e:

        x+ = f(x, v) + K w,    d+ = F d + G w,    w = Θ d + e.

    d holds `n_lags` past values of a moving average of w. The whole state is z = [x, d].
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
    corrected: bool = False  # whether there is a K
    n_lags: int = 0
    ma_pole: float = 0.0  # of the moving average; 0 leaves an autoregression

    @property
    def plant(self) -> "Structure":
        """The same model with white output noise. Its θ is the head of this one's."""
        return replace(self, corrected=False, n_lags=0, ma_pole=0.0)

    @property
    def has_disturbance(self) -> bool:
        return self.corrected or self.n_lags > 0

    @property
    def n_disturbance(self) -> int:
        return self.n_lags * self.n_outputs

    @property
    def order(self) -> int:
        """The length of z."""
        return self.n_states + self.n_disturbance

    @cached_property
    def lag_matrices(self) -> tuple[Array, Array]:
        """F and G."""
        F = np.eye(self.n_disturbance, k=-self.n_outputs)
        G = np.eye(self.n_disturbance, self.n_outputs)
        return F + self.ma_pole * G @ G.T, (1 - self.ma_pole) * G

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

    @cached_property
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
    def activations(self) -> list[str]:
        """What follows each layer."""
        last = "tanh" if self.scheduling_map == "bounded" else "identity"
        return [self.activation] * len(self.hidden) + [last] if self.layer_shapes else []

    @cached_property
    def block_sizes(self) -> tuple[int, ...]:
        (a, b, c), (d, e, f) = self.state_shape, self.output_shape
        network = sum(m * (n + bias) for m, n, bias in self.layer_shapes)
        return a * b * c, network, d * e * f, a * d * self.corrected, d * self.n_disturbance

    @property
    def n_parameters(self) -> int:
        return sum(self.block_sizes)

    def unpack(self, theta: Any) -> Weights:
        """Cut `theta` into blocks. Those of a NumPy array are views."""
        a, b, c, d, _ = accumulate(self.block_sizes)
        return Weights(
            theta[:a].reshape(self.state_shape),
            theta[a:b],
            theta[b:c].reshape(self.output_shape),
            theta[c:d].reshape(self.n_states, self.n_outputs * self.corrected),
            theta[d:].reshape(self.n_outputs, self.n_disturbance),
        )

    def noise_input(self, weights: Weights) -> Array:
        """[K; G]: how the disturbance enters z."""
        K = weights.gain if self.corrected else np.zeros((self.n_states, self.n_outputs))
        return np.vstack([K, self.lag_matrices[1]])

    def layers(self, network: Any) -> list[tuple[Any, Any]]:
        """Cut the network's block into a (matrix, bias or None) pair for each layer."""
        layers = []
        for m, n, biased in self.layer_shapes:
            bias = network[m * n : m * (n + 1)] if biased else None
            layers.append((network[: m * n].reshape(m, n), bias))
            network = network[m * (n + biased) :]
        return layers

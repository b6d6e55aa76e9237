"""What a search tried, and what it chose."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

_RESUMED = "a warm start kept this from the first fit, where "


class Design(NamedTuple):
    """The choices that the search makes."""

    n_states: int
    disturbance: str
    delay: tuple[int, ...]
    n_scheduling: int = 0
    hidden_layer_sizes: tuple[int, ...] = ()


@dataclass(frozen=True)
class Selection:
    """How a fit chose its structure: the ``selection_`` of an estimator.

    Attributes
    ----------
    chosen : named tuple
        ``n_states`` (without those of the dead time), ``disturbance``, ``delay``,
        ``n_scheduling`` (0 for a linear model) and ``hidden_layer_sizes``.
    errors : dict
        For each such tuple that was tried, its held-out error over the outputs' spread:
        the geometric mean of two parts free run, one part forecast one step ahead, and
        one part forecast up to 16 steps.
    reason : str
        Why the result is linear, or is not.
    feedback : bool
        Whether the inputs were found to depend on the outputs.
    """

    chosen: Design
    errors: dict[Design, float]
    reason: str
    feedback: bool

    @property
    def linear(self) -> bool:
        """Whether the result is the linear model."""
        return self.chosen.n_scheduling == 0

    def _resumed(self, disturbance: str) -> Self:
        """After a warm start, which searches nothing."""
        reason = _RESUMED + self.reason.removeprefix(_RESUMED)
        return replace(self, chosen=self.chosen._replace(disturbance=disturbance), reason=reason)

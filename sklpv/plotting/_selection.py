"""Held-out error against the size of the model."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sklpv._estimators.pipelines import final_step
from sklpv._selection.report import Design, Selection
from sklpv.plotting._axes import grid

_MARKERS = "s^DvPX<>"


@dataclass(eq=False, repr=False, kw_only=True)
class SelectionDisplay:
    """The held-out error of each structure that a fit tried, against its order.

    Structures that differ only in their order share a line, and a ring marks the choice.
    It need not be the lowest point: a larger model must be clearly better.

    Parameters
    ----------
    selection : Selection
        The ``selection_`` of a fitted estimator.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of matplotlib Axes
        Its axes.
    """

    selection: Selection

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot what the fit of an estimator tried.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        SelectionDisplay
        """
        return cls(selection=final_step(estimator)[0].selection_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            One. By default, a new figure.

        Returns
        -------
        self
        """
        errors = {d: error for d, error in self.selection.errors.items() if 0 < error < np.inf}
        chosen = self.selection.chosen
        if not errors:
            raise ValueError(
                "This model holds no held-out errors: its records were too short to hold a part "
                "out, or it comes from a file of release 0.1.0. Fit it again, on more data."
            )
        self.figure_, axes = grid(ax, 1, 1, (9, 3.6))
        self.axes_, axis = axes[0], axes[0, 0]
        families = defaultdict(list)
        for design in sorted(errors, key=lambda d: (d.n_scheduling, d)):
            families[_describe(design, list(errors))].append((design.n_states, errors[design]))
        for k, (label, points) in enumerate(families.items()):
            linear, marker = label.startswith("linear"), _MARKERS[k % len(_MARKERS)]
            style = {"linestyle": "--", "marker": "."} if linear else {"marker": marker}
            axis.plot(*np.transpose(points), linewidth=1.2, markersize=5, label=label, **style)
        if (error := _error_of(chosen, errors)) is not None:
            ring = {"markersize": 13, "fillstyle": "none", "color": "k"}
            axis.plot(chosen.n_states, error, "o", label="chosen", **ring)
        orders = sorted({design.n_states for design in errors})
        least, most = min(errors.values()), max(errors.values())
        axis.set(xlim=(orders[0] / 1.15, orders[-1] * 1.15), ylim=(least / 1.15, most * 1.15))
        axis.set(xscale="log", yscale="log", xlabel="order, without dead time")
        axis.set_ylabel("held-out error over the outputs' spread")
        axis.set_xticks(orders, list(map(str, orders)))
        axis.set_xticks([], minor=True)
        axis.yaxis.set_major_formatter("{x:g}")
        if most < 10 * least:  # no power of ten need lie in view
            axis.yaxis.set_minor_formatter("{x:g}")
        result = "Linear" if self.selection.linear else "LPV"
        axis.set_title(f"{result}: {self.selection.reason}", loc="left", fontsize="medium")
        axis.grid(axis="y", which="both", color="0.92")
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        return self


def _describe(design: Design, tried: list[Design]) -> str:
    """Name all but the order, leaving out what is the same throughout."""
    parts = ["LPV" if design.n_scheduling else "linear"]
    scheduled = [other for other in tried if other.n_scheduling]
    if design.n_scheduling and len({other.n_scheduling for other in scheduled}) > 1:
        parts.append(f"{design.n_scheduling} scheduling")
    if design.n_scheduling and len({other.hidden_layer_sizes for other in scheduled}) > 1:
        parts.append(f"{'+'.join(map(str, design.hidden_layer_sizes))} units")
    if len({other.disturbance for other in tried}) > 1:
        parts.append(f"{design.disturbance} form")
    if len({other.delay for other in tried}) > 1:
        parts.append(f"delay {'/'.join(map(str, design.delay))}")
    return ", ".join(parts)


def _error_of(chosen: Design, errors: dict[Design, float]) -> float | None:
    """A model whose residuals prove white ends as "none", though it was tried in another form."""
    forms = chosen.disturbance, "residual", "output"
    designs = (chosen._replace(disturbance=form) for form in forms)
    return next((errors[design] for design in designs if design in errors), None)

"""Bode plots across the scheduling range."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklpv._estimators.pipelines import final_step
from sklpv._typing import Array, Seed
from sklpv.analysis import FrequencyBand, frequency_response_band
from sklpv.plotting._axes import grid


@dataclass(eq=False, repr=False, kw_only=True)
class BodeDisplay:
    """The frozen frequency response at several scheduling values, with posterior bands.

    Parameters
    ----------
    bands : sequence of FrequencyBand
        One for each scheduling value.
    rho : ndarray of shape (n_values, n_scheduling)
        Those values.
    output_names, input_names : sequence of str
        The labels of the outputs and of the inputs.
    dt : float, optional
        The sampling time.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of matplotlib Axes
        Its axes.
    """

    bands: Sequence[FrequencyBand]
    rho: Array
    output_names: Sequence[str]
    input_names: Sequence[str]
    dt: float | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        rho: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        n_draws: int = 40,
        confidence: float = 0.95,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Draw models from an estimator's posterior, and plot their frequency responses.

        Parameters
        ----------
        estimator : BLAEstimator, LPVSSRegressor, or a Pipeline that ends in one
            Fitted.
        rho : array-like of shape (n_values, n_scheduling), optional
            The scheduling values. By default three that training visited: the
            middle and the two ends of the direction in which it varied most.
        omega : array-like, optional
            The frequencies, in rad/s if the model has a ``dt``.
        n_draws : int, default=40
            How many models make the bands.
        confidence : float, default=0.95
            The share of the draws within a band.
        random_state : int, RandomState or None, default=None
            Seeds the draws.
        ax : array-like of matplotlib Axes, optional
            As in :meth:`plot`.

        Returns
        -------
        BodeDisplay
        """
        estimator, _ = final_step(estimator)
        model, draws = estimator.model_, estimator.posterior_.sample(n_draws, random_state)
        values = _visited(estimator) if rho is None else np.asarray(rho, float)
        values = values.reshape(-1, model.n_scheduling) if model.n_scheduling else np.zeros((1, 0))
        bands: list[FrequencyBand] = []
        for value in values:
            bands.append(
                frequency_response_band(model, draws, value, omega=omega, confidence=confidence)
            )
            omega = bands[0].omega
        return cls(
            bands=bands,
            rho=values,
            output_names=model.output_names,
            input_names=model.input_names,
            dt=model.dt,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Of shape (2 * n_outputs, n_inputs). By default, a new figure.

        Returns
        -------
        self
        """
        n_outputs, n_inputs = len(self.output_names), len(self.input_names)
        self.figure_, self.axes_ = grid(
            ax, 2 * n_outputs, n_inputs, (4.8 + 2 * (n_inputs == 1), 1.8), sharex=True
        )
        for i, j in product(range(n_outputs), range(n_inputs)):
            gain, phase = self.axes_[2 * i : 2 * i + 2, j]
            for k, (band, rho) in enumerate(zip(self.bands, self.rho, strict=True)):
                label = (
                    rf"$\rho$ = {', '.join(f'{value:.3g}' for value in rho)}"
                    if len(rho)
                    else "model"
                )
                _curve(
                    gain,
                    band.omega,
                    _decibels(band.magnitude[i, j]),
                    _decibels(band.magnitude_band[:, i, j]),
                    k,
                    label,
                )
                _curve(
                    phase,
                    band.omega,
                    np.degrees(band.phase[i, j]),
                    np.degrees(band.phase_band[:, i, j]),
                    k,
                    label,
                )
            gain.set_ylabel("gain (dB)")
            phase.set_ylabel("phase (deg)")
            gain.set_title(f"{self.input_names[j]} to {self.output_names[i]}", fontsize="medium")
        for axis in self.axes_[-1]:
            axis.set_xlabel(f"frequency (rad/{'s' if self.dt else 'sample'})")
        handles = self.axes_[0, 0].get_legend_handles_labels()
        if ax is None:
            self.figure_.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
        else:
            self.axes_[0, 0].legend(*handles)
        return self


def _visited(estimator: Any) -> Array:
    if estimator.model_.n_scheduling == 0:
        return np.zeros((1, 0))
    found, units = estimator._fitted.identified, estimator._fitted.units
    X = units.X.undo(found.regime.v[:, np.argsort(units.order)])
    rho = estimator.model_.scheduling(found.regime_states(), X)
    direction = np.linalg.svd(rho - rho.mean(axis=0), full_matrices=False)[2][0]
    ranked = np.argsort(rho @ direction * np.sign(direction[0]))
    return rho[ranked[(len(rho) * np.array([0.02, 0.5, 0.98])).astype(int)]]


def _decibels(magnitude: Array) -> Array:
    return 20 * np.log10(np.maximum(magnitude, np.finfo(float).tiny))


def _curve(axis: Any, omega: Array, line: Array, band: Array, colour: int, label: str) -> None:
    axis.semilogx(omega, line, color=f"C{colour}", linewidth=1.2, label=label)
    axis.fill_between(omega, *band, color=f"C{colour}", alpha=0.2, linewidth=0)
    axis.margins(x=0)
    axis.grid(True, alpha=0.3)

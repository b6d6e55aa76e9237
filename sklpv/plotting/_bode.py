"""Bode plots at operating points, or across the scheduling range."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklpv._plant.estimators import as_estimator, training_scheduling
from sklpv._typing import Array, Seed
from sklpv.analysis import FrequencyBand, frequency_response_band
from sklpv.plotting._axes import grid
from sklpv.plotting._operating_points import as_points, label, legend


@dataclass(eq=False, repr=False, kw_only=True)
class BodeDisplay:
    """Frequency responses of linearisations or of frozen systems, with posterior bands.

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
    operating_inputs : ndarray of shape (n_values, n_features), optional
        The input at each operating point, if the responses are of linearisations.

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
    operating_inputs: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        operating_points: Any = None,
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
        estimator : BLAEstimator or LPVSSRegressor
            Fitted.
        operating_points : sequence of OperatingPoint or of rows of X, optional
            Where to linearise. Prefer this: a frozen system leaves out what the
            scheduled offsets do, which can be most of the response.
        rho : array-like of shape (n_values, n_scheduling), optional
            Without operating points, the values at which to freeze the scheduling.
            By default three that training visited: the middle and the two ends of
            the direction in which it varied most.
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
        estimator = as_estimator(estimator)
        model, inputs = estimator.model_, None
        places: list[dict[str, Any]]
        if operating_points is None:
            values = _visited(estimator) if rho is None else np.asarray(rho, float)
            values = (
                values.reshape(-1, model.n_scheduling) if model.n_scheduling else np.zeros((1, 0))
            )
            places = [{"rho": value} for value in values]
        else:
            points = as_points(estimator, operating_points)
            inputs = np.array([point.u for point in points])
            values = model.scheduling([point.x for point in points], inputs)
            places = [{"rho": rho, "operating_point": point} for point in points]
        draws = estimator.posterior_.sample(n_draws, random_state)
        bands: list[FrequencyBand] = []
        for place in places:
            bands.append(
                frequency_response_band(model, draws, omega=omega, confidence=confidence, **place)
            )
            omega = bands[0].omega
        return cls(
            bands=bands,
            rho=values,
            operating_inputs=inputs,
            output_names=model.output_names,
            input_names=model.input_names if inputs is None else model.feature_names,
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
        if self.operating_inputs is None:
            labels = [label(r"frozen at $\rho$", rho) for rho in self.rho]
        else:
            labels = [label("u", u) for u in self.operating_inputs]
        for i, j in product(range(n_outputs), range(n_inputs)):
            gain, phase = self.axes_[2 * i : 2 * i + 2, j]
            for k, (band, name) in enumerate(zip(self.bands, labels, strict=True)):
                _curve(
                    gain,
                    band.omega,
                    _decibels(band.magnitude[i, j]),
                    _decibels(band.magnitude_band[:, i, j]),
                    k,
                    name,
                )
                _curve(
                    phase,
                    band.omega,
                    np.degrees(band.phase[i, j]),
                    np.degrees(band.phase_band[:, i, j]),
                    k,
                    name,
                )
            gain.set_ylabel("gain (dB)")
            phase.set_ylabel("phase (deg)")
            gain.set_title(f"{self.input_names[j]} to {self.output_names[i]}", fontsize="medium")
        for axis in self.axes_[-1]:
            axis.set_xlabel(f"frequency (rad/{'s' if self.dt else 'sample'})")
        legend(self.axes_, own_figure=ax is None)
        return self


def _visited(estimator: Any) -> Array:
    if estimator.model_.n_scheduling == 0:
        return np.zeros((1, 0))
    rho = training_scheduling(estimator)
    direction = np.linalg.svd(rho - rho.mean(axis=0), full_matrices=False)[2][0]
    ranked = np.argsort(rho @ direction * np.sign(direction[0]))
    return rho[ranked[(len(rho) * np.array([0.02, 0.5, 0.98])).astype(int)]]


def _decibels(magnitude: Array) -> Array:
    return 20 * np.log10(np.maximum(magnitude, np.finfo(float).tiny))


def _curve(axis: Any, omega: Array, line: Array, band: Array, colour: int, name: str) -> None:
    axis.semilogx(omega, line, color=f"C{colour}", linewidth=1.2, label=name)
    axis.fill_between(omega, *band, color=f"C{colour}", alpha=0.2, linewidth=0)
    axis.margins(x=0)
    axis.grid(True, alpha=0.3)

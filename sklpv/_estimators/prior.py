"""Find the linear model that the regressor's prior is centred on."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from sklpv._data import rates, tables
from sklpv._estimators import handoff
from sklpv._estimators.bla import BLAEstimator
from sklpv._linear.basis import Affine
from sklpv._model.units import Scale, Units
from sklpv._selection.linear_search import LinearModel, LinearSearch
from sklpv._typing import Array


def resolve(
    given: Any,
    X: Any,
    inputs: tables.Inputs,
    outputs: tables.Outputs,
    units: Units,
) -> Any:
    """Return the user's prior for the inputs proper, if any: a BLAEstimator or a StateSpace."""
    if isinstance(given, FrozenEstimator) and isinstance(given.estimator, BLAEstimator):
        check_is_fitted(given.estimator)
        return given.estimator
    if given is not None and not isinstance(given, BLAEstimator):
        import control

        if isinstance(given, control.StateSpace):
            return given
        raise TypeError(
            "prior must be a BLAEstimator, a FrozenEstimator around a fitted one, a "
            f"control.StateSpace or None; got {type(given).__name__}."
        )
    if given is None and (carried := handoff.find(X)):
        given = carried.estimator
        if not units.scheduling_columns and _still_valid(carried, inputs, outputs):
            return given
    if given is not None:
        given = clone(given)
        fit_to_inputs(given, inputs, outputs, units)
    return given


def fit_to_inputs(
    estimator: BLAEstimator, inputs: tables.Inputs, outputs: tables.Outputs, units: Units
) -> tuple[LinearSearch, LinearModel]:
    """Leave out the columns that only schedule."""
    own = inputs.select(units.order[: len(units.input_names)])
    estimator.n_features_in_ = own.X.shape[1]
    if own.names:
        estimator.feature_names_in_ = np.array(own.names, object)
    return estimator._fit(own, outputs)


def kalman_gain(prior: Any, units: Units) -> Array | None:
    """The gain K of a fitted prior, in scaled units. An unstable one cannot run without it."""
    if not isinstance(prior, BLAEstimator) or not prior._fitted.identified.structure.corrected:
        return None
    fitted = prior._fitted
    gain = fitted.identified.structure.unpack(fitted.identified.posterior.theta).gain
    return gain * units.y.spread / fitted.units.y.spread


def as_affine(prior: Any, units: Units, step: float | None, with_dead_time: bool) -> Affine:
    """Return the prior's matrices in scaled units, once they are known to fit the data.

    `step` is that of the data's time stamps, which `dt` may overrule.
    """
    names = units.input_names
    if isinstance(prior, BLAEstimator):
        fitted, m = prior._fitted, prior.model_
        if not with_dead_time:
            m = fitted.units.model(
                fitted.form,
                fitted.identified.posterior.theta[: fitted.form.n_parameters],
                m.scheduling_range,
            )
        model = Affine(m.A[0], m.B[0], m.state_offset[0], m.C[0], m.D[0], m.output_offset[0])
        labels, sampling = (m.feature_names, m.output_names), prior._fitted.sampling
        if step and sampling and rates.seconds(sampling):
            _check_rate(sampling.step, step, 0.02)
        else:
            _check_rate(m.dt, units.dt, 0.02)
    else:
        system = _discrete(prior, units.dt)
        labels = tuple(prior.input_labels), tuple(prior.output_labels)
        model = Affine(
            system.A,
            system.B,
            np.zeros(system.nstates),
            system.C,
            system.D,
            np.zeros(system.noutputs),
        )
    for theirs, ours in zip(labels, (names, units.output_names), strict=True):
        if theirs != ours and set(theirs) == set(ours):
            raise ValueError(
                f"The prior's columns are {theirs}, but the data's are {ours}. Reorder them."
            )
    if model.D.shape != (len(units.output_names), len(names)):
        raise ValueError(
            f"The prior has {model.D.shape[1]} inputs and {len(model.D)} outputs, but the "
            f"data have {len(names)} and {len(units.output_names)}. Give one that matches."
        )
    if len(model.A) == 0 or not all(np.isfinite(matrix).all() for matrix in model):
        raise ValueError("The prior needs at least one state, and finite matrices.")
    if isinstance(prior, BLAEstimator):
        _warn_of_other_units(prior._fitted.units, units)
    return units.scale_linear(model)


def _warn_of_other_units(theirs: Units, ours: Units) -> None:
    """Either side may be the larger, so a typical value of each is held against the other."""
    inputs = ours.order[: len(theirs.feature_names)]
    X = Scale(ours.X.centre[inputs], ours.X.spread[inputs])
    for name, a, b in ("X", X, theirs.X), ("y", ours.y, theirs.y):
        narrow = Scale(b.centre, np.minimum(a.spread, b.spread))
        typical = b.centre + np.abs(a.centre - b.centre) + np.maximum(a.spread, b.spread)
        rates.warn_of_other_units(typical[None], narrow, name, "the data of the prior")


def _still_valid(
    carried: handoff.CarriedPrior, inputs: tables.Inputs, outputs: tables.Outputs
) -> bool:
    """A step in between may have changed X in place, or a wrapper may have transformed y."""
    X, y = handoff.fingerprint(inputs.X), handoff.fingerprint(outputs.y)
    trained_X, trained_y = carried.estimator._fitted.fingerprints
    return carried.fingerprint == X and (trained_X != X or trained_y == y)


def _discrete(system: Any, dt: float | None) -> Any:
    if system.isctime(strict=True):
        if dt is None:
            raise ValueError(
                "The prior is a continuous-time system. Set dt, so that it can be sampled."
            )
        return system.sample(dt)
    _check_rate(None if system.dt is True else system.dt, dt, 1e-3)  # True == 1, but is no time
    return system


def _check_rate(theirs: float | None, ours: float | None, tolerance: float) -> None:
    if not rates.same_rate(theirs, ours, tolerance):
        raise ValueError(
            f"The prior's sampling time is {theirs}, but the data's is {ours}. Resample one."
        )

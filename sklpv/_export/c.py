"""The model as C99 source."""

import os
import re
import string
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklpv._export.c_filter import filter_files
from sklpv._export.casadi import c_numbers
from sklpv._model.lpv import LPVModel
from sklpv._plant.estimators import as_estimator, as_model
from sklpv._typing import Array

_ACTIVATIONS = {
    "tanh": "tanh(a)",
    "relu": "a < 0.0 ? 0.0 : a",
    "logistic": "0.5 + 0.5 * tanh(0.5 * a)",
    "softplus": "fmax(a, 0.0) + log1p(exp(-fabs(a)))",
    "identity": "a",
}
# With no star, question mark or backslash, text cannot end a comment or form a trigraph.
_PLAIN = frozenset(string.ascii_letters + string.digits + " _-+.,:/()[]%^")

_HEADER = """\
/* {name}: an LPV state-space model, exported by sklpv. C99; link with -lm.
 * Signals are in the units of the training data. {sampling}
 *
 *     double x[{NAME}_N_STATES], u[{NAME}_N_INPUTS], y[{NAME}_N_OUTPUTS];
 *     {name}_init(x);
 *     then, at each sample, fill u and call {name}_step(x, u, y);
 */
#ifndef SKLPV_{name}_H
#define SKLPV_{name}_H

#ifdef __cplusplus
extern "C" {{
#endif

{sizes}

/* Where each signal is in u. */
enum {{
{inputs}
}};

/* Where each signal is in y. */
enum {{
{outputs}
}};

/* The initial state, and a function that copies it to x. */
extern const double {name}_x0[{NAME}_N_STATES];
void {name}_init(double *x);

/* Write this sample's output to y, and advance x to the next sample. */
void {name}_step(double *x, const double *u, double *y);

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
/* Exported by sklpv. See {name}.h. */
#include "{name}.h"

#include <math.h>

const double {name}_x0[{NAME}_N_STATES] = {{
{x0}
}};
{activations}
void {name}_init(double *x)
{{
    for (int i = 0; i < {NAME}_N_STATES; i++)
        x[i] = {name}_x0[i];
}}

void {name}_step(double *x, const double *u, double *y)
{{
    double next[{NAME}_N_STATES + {NAME}_N_OUTPUTS];
    (void)u;
{equations}

    for (int i = 0; i < {NAME}_N_STATES; i++)
        x[i] = next[i];
    for (int i = 0; i < {NAME}_N_OUTPUTS; i++)
        y[i] = next[{NAME}_N_STATES + i];
}}
"""


def export_c(
    model: Any,
    folder: str | os.PathLike[str],
    name: str = "model",
    *,
    with_filter: bool = False,
    drift: ArrayLike | None = None,
) -> tuple[Path, ...]:
    """Write the model as C99 that allocates nothing and needs only libm.

    ``void NAME_init(double *x)`` sets the initial state, and
    ``void NAME_step(double *x, const double *u, double *y)`` writes y and advances x.
    Together they reproduce ``predict``, with a row of X as u.

    Parameters
    ----------
    model : LPVModel or fitted estimator
        The initial state is an estimator's ``x0_``, that of the first record if it
        has several. For an LPVModel it is zero.
    folder : str or path-like
        Where to write. It is made if it is missing.
    name : str, default="model"
        A C identifier. It names the two files, and starts every symbol in them.
    with_filter : bool, default=False
        Also write an estimator's ``make_filter``, without its bands. Writing it needs
        the ``mpc`` extra.
    drift : float or array-like of shape (n_features,), optional
        As in ``make_filter``, but None is 0: the C does not track the innovations.

    Returns
    -------
    tuple of pathlib.Path
        ``NAME.h`` and ``NAME.c``, then any ``NAME_filter.h`` and ``NAME_filter.c``.
    """
    check_name(name)
    lpv = as_model(model)
    x0 = np.zeros(lpv.n_states) if model is lpv else np.atleast_2d(as_estimator(model).x0_)[0]
    if not np.isfinite([*lpv.parameters, *x0]).all():
        raise ValueError("The model holds NaN or infinity, which C cannot express. Fit it again.")
    files = {f"{name}.h": _header(lpv, name), f"{name}.c": _source(lpv, x0, name)}
    if with_filter:
        files |= filter_files(
            as_estimator(model).make_filter(drift=0 if drift is None else drift), name
        )
    elif drift is not None:
        raise ValueError("drift belongs to the filter. Pass with_filter=True too.")
    return write(folder, files)


def check_name(name: str) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits or underscores; "
            f"got {name!r}."
        )
    if name.lower() == "math":
        raise ValueError(f"{name}.h would hide the C library's header. Choose another name.")


def write(folder: str | os.PathLike[str], files: dict[str, str]) -> tuple[Path, ...]:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        Path(folder, file).write_text(text, "ascii")
    return tuple(Path(folder, file) for file in files)


def _header(model: LPVModel, name: str) -> str:
    NAME = name.upper()
    sizes = {
        "N_STATES": model.n_states,
        "N_INPUTS": len(model.feature_names),
        "N_OUTPUTS": len(model.output_names),
    } | ({"DT": float(model.dt)} if model.dt else {})
    return _HEADER.format(
        name=name,
        NAME=NAME,
        sampling=f"One step is {NAME}_DT." if model.dt else "One step is one row.",
        sizes="\n".join(f"#define {NAME}_{key} {value!r}" for key, value in sizes.items()),
        inputs=",\n".join(enumerators(f"{NAME}_U", model.feature_names)),
        outputs=",\n".join(enumerators(f"{NAME}_Y", model.output_names)),
    )


def enumerators(prefix: str, labels: Sequence[str]) -> Iterator[str]:
    taken = set()
    for index, label in enumerate(map(str, labels)):
        words = re.findall(r"[A-Za-z0-9]+", label)
        identifier = f"{prefix}_{'_'.join(words).upper()[:40] or index}"
        while identifier in taken:
            identifier += f"_{index}"
        taken.add(identifier)
        comment = "".join(c if c in _PLAIN else f"<U+{ord(c):04X}>" for c in label)
        yield f"    {identifier} = {index} /* {comment} */"


def _source(model: LPVModel, x0: Array, name: str) -> str:
    activations = model._activation_names()
    return _SOURCE.format(
        name=name,
        NAME=name.upper(),
        x0=c_numbers(x0),
        activations="".join(
            f"\nstatic double {name}_{key}(double a)\n{{\n    return {_ACTIVATIONS[key]};\n}}\n"
            for key in dict.fromkeys(activations)
        ),
        equations="\n".join(f"    {line}".rstrip() for line in _equations(model, name)),
    )


def _equations(model: LPVModel, name: str) -> Iterator[str]:
    """Spell out the nonzero terms only, so that a sample of dead time costs one assignment."""
    signals = [f"x[{i}]" for i in range(model.n_states)]
    signals += [f"u[{i}]" for i in range(len(model.feature_names))]
    values = signals
    layers = zip(model.layers, model._activation_names(), strict=True)
    for depth, ((W, b), activation) in enumerate(layers, 1):
        layer = "rho" if depth == len(model.layers) else f"hidden{depth}"
        yield from ("", f"double {layer}[{len(W)}];")
        for i in range(len(W)):
            yield f"{layer}[{i}] = {name}_{activation}({_affine(W[i], b[i], values)});"
        yield f"(void){layer};"
        values = [f"{layer}[{i}]" for i in range(len(W))]
    yield from ("", "/* The next state, then the output. */")
    M, offset = model._stacked()
    for row in range(M.shape[1]):
        yield f"next[{row}] = {_affine(M[0, row], offset[0, row], signals)};"
        for i in range(1, len(M)):
            if M[i, row].any() or offset[i, row]:
                term = _affine(M[i, row], offset[i, row], signals)
                yield f"next[{row}] += rho[{i - 1}] * ({term});"


def _affine(weights: Array, bias: float, values: Sequence[str]) -> str:
    terms = [f"{w!r} * {v}" for w, v in zip(weights.tolist(), values, strict=True) if w]
    if bias or not terms:
        terms.append(repr(float(bias)))
    lines = (" + ".join(terms[k : k + 2]) for k in range(0, len(terms), 2))
    return "\n        + ".join(lines).replace("+ -", "- ")

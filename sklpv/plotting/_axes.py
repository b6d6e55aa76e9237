"""What the displays share: axes and legends."""

from typing import Any

import numpy as np

from sklpv._extras import require
from sklpv._typing import Array


def grid(
    ax: Any, rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, Array]:
    """Return a figure and a 2-D array of axes: the caller's, or new ones of `size` inches each."""
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is None:
        inches = max(size[0] * columns, 5.0), size[1] * rows + 0.9
        return pyplot.subplots(
            rows, columns, squeeze=False, figsize=inches, layout="constrained", **options
        )
    axes = np.array(ax, object)
    if axes.size != rows * columns:
        raise ValueError(f"This plot needs {rows} by {columns} axes, but ax holds {axes.size}.")
    return axes.flat[0].figure, axes.reshape(rows, columns)


def legend_above(ax: Any, columns: int = 4) -> None:
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderaxespad=0.2
    )


def time_axis(n_samples: int, dt: float | None) -> tuple[Array, str]:
    return np.arange(n_samples) * (dt or 1), "time (s)" if dt else "sample"


def mark_records(ax: Any, time: Array, starts: Array | None) -> None:
    for start in [] if starts is None else starts[1:]:
        ax.axvline(time[start], color="0.5", linewidth=0.8, linestyle=":")

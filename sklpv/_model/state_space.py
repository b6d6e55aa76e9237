"""A python-control system as plain data, for pickles and files. Its own class holds lambdas."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import control


class PlainStateSpace(NamedTuple):
    A: list[Any]
    B: list[Any]
    C: list[Any]
    D: list[Any]
    dt: float | bool | None
    inputs: list[str]
    outputs: list[str]

    @classmethod
    def of(cls, system: "control.StateSpace") -> "PlainStateSpace":
        A, B, C, D, dt = (np.asarray(getattr(system, name)).tolist() for name in cls._fields[:5])
        return cls(A, B, C, D, dt, system.input_labels, system.output_labels)

    def restore(self) -> "control.StateSpace":
        import control

        return control.ss(*self[:5], inputs=self.inputs, outputs=self.outputs)

"""The warnings and errors that sklpv raises, so that they can be filtered and caught."""

__all__ = ["DataWarning", "DivergenceWarning", "ModelTooLargeError"]


class DataWarning(UserWarning):
    """The records are usable, but something in them limits what a model can learn."""


class DivergenceWarning(RuntimeWarning):
    """A simulation ran away, or the plant is one whose simulation must."""


class ModelTooLargeError(MemoryError, ValueError):
    """The model needs more memory than the machine has, or too many corners for stable=True."""

"""The recursions of a fit in C. They are optional: NumPy and XLA give the same, more slowly."""

"""Which structure, prior and local optimum the data support."""

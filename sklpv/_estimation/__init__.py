"""One MAP estimate: its cost, and the solvers that minimise it."""

"""The kernels that JAX compiles. Import them only when needed: JAX is slow to load."""

"""Model structure, simulation and sensitivities: JAX inside, NumPy outside."""

"""The best linear approximation."""

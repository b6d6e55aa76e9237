"""The posterior, and the bands that follow from it."""

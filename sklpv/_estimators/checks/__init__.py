"""The errors and warnings that a fit gives about its data."""

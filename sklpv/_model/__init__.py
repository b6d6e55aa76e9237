"""The fitted model and its posterior, in the user's units."""

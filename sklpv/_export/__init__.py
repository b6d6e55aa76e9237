"""The model as code for other tools."""

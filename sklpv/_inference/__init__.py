"""Estimation and uncertainty, as functions over immutable records in scaled units."""

"""Forecasts from the measured past."""

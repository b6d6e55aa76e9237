"""Saving and loading estimators, and export to MATLAB."""

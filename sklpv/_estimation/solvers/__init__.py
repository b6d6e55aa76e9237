"""Minimisers of an `Objective`, one to a module."""

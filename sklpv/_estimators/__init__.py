"""The scikit-learn estimators: they validate, call down and store."""

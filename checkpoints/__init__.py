"""The shipped estimators."""

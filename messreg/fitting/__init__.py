"""Fit a specification: check the options, run the estimator, and keep the record."""

"""Spatial regression models for statsmodels."""

"""Fitting a model to a table of time series."""

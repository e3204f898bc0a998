"""Numerical methods that know nothing of epidemics."""

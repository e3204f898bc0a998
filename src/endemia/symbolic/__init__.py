"""Formulas for R0, equilibria and thresholds."""

"""Sweeps and sensitivity indices in words."""

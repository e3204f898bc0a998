"""Cycles of forced and discrete models, through the Poincaré map."""

"""Steady states of ordinary and delay equations and of maps, and the linear problems about them."""

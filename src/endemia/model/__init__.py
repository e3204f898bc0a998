"""The model: its statements, strata, validation, initial conditions, sojourn times and rates."""

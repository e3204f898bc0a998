"""Models in continuous age, in space, or with the time since entering a state."""

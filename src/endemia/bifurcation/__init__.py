"""How a model changes with its parameters: diagrams, regimes, thresholds and scenarios."""

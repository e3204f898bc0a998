"""R0, equilibria, stability and outbreaks."""

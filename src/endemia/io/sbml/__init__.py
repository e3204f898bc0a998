"""Models from and to SBML."""

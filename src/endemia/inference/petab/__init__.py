"""Fitting problems in the PEtab format."""

"""Files in and out: tables, SBML and models."""

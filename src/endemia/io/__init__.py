"""Files in and out: tables, life tables, populations, contact matrices, SBML and models."""

"""Life tables, stable populations and contact matrices."""

"""The mathematics of survival, fertility, stable populations, age bands and mixing. Nothing here reads a file."""

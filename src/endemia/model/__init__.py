"""The immutable model, and what follows from its structure."""

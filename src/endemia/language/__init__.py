"""Model text to a model, and back."""

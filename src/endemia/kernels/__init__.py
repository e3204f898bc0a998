"""A model's arithmetic as machine code."""

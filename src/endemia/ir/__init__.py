"""Formulas and graphs: arithmetic in the forms that are differentiated, interpreted and compiled. No model is known."""

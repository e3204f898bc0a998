"""The steady states and cycles of each kind of model, as curves that continuation can follow."""

"""What follows from a model's flows: its state-space form, infection, populations, conservation laws and forcing."""

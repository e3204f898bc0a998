"""What follows from a model's flows: infection, populations, conservation laws and forcing."""

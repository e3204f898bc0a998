"""Each kind of model as a dynamical system, behind one protocol."""

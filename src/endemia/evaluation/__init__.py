"""Named quantities of one model over many sets of values, and the sweeps and sensitivity indices made of them."""

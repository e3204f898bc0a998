"""Taylor series for models with groups: the SIMD lanes run across the members, and the code is a loop for each line."""

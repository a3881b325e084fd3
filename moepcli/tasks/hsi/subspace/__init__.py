"""The spectral subspace, and each pixel's coefficients in it."""

"""The spectral basis, and the projection of pixels onto it."""

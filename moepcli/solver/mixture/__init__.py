"""The noise mixture on histograms of the residual: density, EM updates and selection."""

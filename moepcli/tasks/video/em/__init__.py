"""PMoEP-MRF for a clip: the noise mixture, its E-step and M-steps, and the fitted model."""

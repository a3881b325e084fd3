"""Learning a model from a sample of the cube."""

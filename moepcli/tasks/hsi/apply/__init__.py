"""Applying a model to any strip of the cube."""

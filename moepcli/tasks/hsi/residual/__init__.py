"""Checking that what the model leaves over is noise, and giving back what is not."""

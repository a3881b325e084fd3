"""Measurements of quality and speed, on data that the project makes or ships."""

"""Noise that lines of pixels share."""

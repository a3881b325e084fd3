"""Noise that groups of pixels share: stripes, banding, waves and drift."""

"""Denoising the coefficient images."""

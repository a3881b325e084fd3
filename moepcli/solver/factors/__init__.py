"""The factor updates (IRLS and ALM), their start, and projection."""

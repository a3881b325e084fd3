"""What the values alone show, before any fit: fill, repeated values, censoring and counts."""

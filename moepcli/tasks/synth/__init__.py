"""The synthetic experiments of the paper: six noises, every method, and its two tables."""

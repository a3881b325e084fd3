"""Labelled clips for the benchmark of `bgsub`: read from folders, shifted, or drawn."""

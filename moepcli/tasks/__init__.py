"""Arrays in, results out. No paths."""

"""Products and data sets as people unpack them: which files are the cube, and what describes it."""

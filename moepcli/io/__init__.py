"""Files in and out: `cubes` and `frames` are the entry points, and `formats` is the register."""

"""Files in and out: one module a format, behind one interface for cubes and one for frames."""

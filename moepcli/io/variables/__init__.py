"""Finding a cube and its metadata among named arrays."""

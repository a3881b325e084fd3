"""What a command asks of its job. Nothing here imports numpy, and a request can be pickled."""

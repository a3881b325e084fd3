"""Read an input, run a task, write its outputs; batches and clusters."""

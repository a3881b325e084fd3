"""What is learned about a cube's noise beside its mixtures."""

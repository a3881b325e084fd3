"""A check of the result that sees only the input, the result and the declared effects."""

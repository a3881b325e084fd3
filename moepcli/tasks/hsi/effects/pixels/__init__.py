"""Effects whose groups are single pixels: an amount for each, of a spectrum that is fixed."""

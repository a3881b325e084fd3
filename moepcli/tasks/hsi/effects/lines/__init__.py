"""Stripes: effects whose groups are the lines that detector elements recorded."""

"""Single pictures, at their full depth."""

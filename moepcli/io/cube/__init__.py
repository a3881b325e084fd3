"""What every cube format implements: reader, writer, strips, axes, values and metadata."""

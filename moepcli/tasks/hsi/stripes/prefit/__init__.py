"""What a window of the scene shows before any fit: angles, banding and waves."""

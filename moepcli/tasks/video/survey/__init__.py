"""What is known of the frames before any fit: glitches, cuts, and where the camera points."""

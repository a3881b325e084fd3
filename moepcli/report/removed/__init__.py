"""The largest things that a run removed from a cube, for an analyst to judge."""

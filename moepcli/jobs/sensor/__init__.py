"""A cube with its reference scans, variances and detectors, from files."""

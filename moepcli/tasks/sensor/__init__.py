"""What is known of a sensor beside its cube: reference scans, variances and detectors."""

"""MATLAB's files, from v5 to v7.3."""

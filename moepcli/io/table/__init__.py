"""Tables of spectra: delimited text, and 2-D NPY."""

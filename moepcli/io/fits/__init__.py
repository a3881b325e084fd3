"""FITS. astropy parses the cards and undoes tile compression; plain values are read in place."""

"""The noise mixture, its selection, EM and the factor updates. Matrices only."""

"""The noise of single values: likelihoods, correlation and local scale."""

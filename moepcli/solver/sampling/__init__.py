"""The posterior mean of the factors, by sampling."""

"""The Markov random field on the labels."""

"""Prices from a model's moments, as a series in the polynomials of a weight."""

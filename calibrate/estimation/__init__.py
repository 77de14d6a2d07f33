"""A process's parameters from a time series of its own values."""

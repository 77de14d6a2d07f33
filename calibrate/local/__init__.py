"""Fitting a local volatility to quotes, and a leverage to that."""

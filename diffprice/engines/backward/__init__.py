"""Stepping backwards from maturity: what such engines share, trees, and convolutions."""

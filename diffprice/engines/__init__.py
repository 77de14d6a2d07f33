"""Numerical methods. An engine asks a model for capabilities, never for a class."""

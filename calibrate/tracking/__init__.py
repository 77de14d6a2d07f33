"""Fitting one model to many days."""

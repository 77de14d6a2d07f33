"""Prices by simulation, with estimators whose derivatives are right."""

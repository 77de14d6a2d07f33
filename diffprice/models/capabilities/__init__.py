"""What a model can offer an engine beyond `base.py`, and what follows from each offer."""

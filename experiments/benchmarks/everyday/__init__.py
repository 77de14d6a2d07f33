"""A short script that prices, takes Greeks and fits, as a whole process."""

"""Many trades on the same simulated paths."""

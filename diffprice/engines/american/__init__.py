"""American options under Black-Scholes, from an integral equation for the exercise boundary."""

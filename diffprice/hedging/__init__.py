"""Backtests of hedges, on simulated paths."""

"""Valuing a book of mixed trades, in batches that share programs and paths."""

"""Predictions averaged over the rows, and their contrasts."""

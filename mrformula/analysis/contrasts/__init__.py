"""Contrasts of arms or levels, and tests that allow for their number."""

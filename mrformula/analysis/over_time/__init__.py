"""Curves over time: survival, and the means at each visit."""

"""The results of repeated measures."""

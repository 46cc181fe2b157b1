"""Repeated measures with dropout."""

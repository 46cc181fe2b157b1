"""Comparing treatment arms, whose outcomes may be missing."""

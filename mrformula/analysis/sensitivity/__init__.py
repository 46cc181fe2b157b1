"""Departures from missing at random: delta adjustments and reference-based analyses."""

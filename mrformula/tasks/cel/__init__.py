"""Conditional empirical likelihood: Han, Wang and Song (2016)."""

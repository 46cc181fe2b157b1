"""Time to an event, with censoring."""

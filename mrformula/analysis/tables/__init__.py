"""Several results in one table."""

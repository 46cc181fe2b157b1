"""From the caller's table, of pandas or polars, to tidy pandas columns."""

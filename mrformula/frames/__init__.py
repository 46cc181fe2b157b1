"""From the caller's table to clean columns; the only code that knows pandas' or polars' types."""

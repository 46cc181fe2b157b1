"""From the formula language to matrices; the only code that imports patsy or formulaic."""

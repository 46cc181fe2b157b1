"""From data frames and formulas to checked arrays; the only code that uses patsy or formulaic."""

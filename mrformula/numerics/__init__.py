"""Array code with no knowledge of formulas or data frames.

Designs are stored transposed, as (columns, rows). Anything that depends on case weights has a
leading batch axis, with one entry for each row of case weights.
"""

"""R's functions, with R's arguments and defaults. A gap in gives a gap out, as it does there.

A dot in an argument's name is an underscore here. A function with a `_state` learns from the rows
that it first sees, when that dict is empty, and keeps in it what it needs for other rows.
"""

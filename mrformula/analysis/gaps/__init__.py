"""A look at the gaps themselves: their patterns, and the variables that go with them."""

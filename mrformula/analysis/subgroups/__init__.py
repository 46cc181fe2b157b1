"""The same analysis within each level of some variables, and tests that the levels agree."""

"""A record's labelled estimates: what is reported, in which units, and its tests."""

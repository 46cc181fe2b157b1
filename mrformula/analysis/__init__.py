"""A fit as a plain record, and all that is computed from one. Each folder is a subject."""

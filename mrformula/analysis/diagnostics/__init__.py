"""Whether to trust a fit: its balance, overlap, weights and influential rows."""

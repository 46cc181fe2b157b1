"""Long simulations: the papers' tables (`make replicate`) and our own checks (`make validate`)."""

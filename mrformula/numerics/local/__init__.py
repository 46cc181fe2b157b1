"""Kernels, and the likelihoods that are local to each row."""

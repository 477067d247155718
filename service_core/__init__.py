"""Exact and sampled search for the largest dot products."""

"""Searches that prune with proven bounds: arrays in, rows and scores out."""

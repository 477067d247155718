"""Exact and sampled search for the largest dot products."""

from service_core.errors import InvalidInputError, TopdotError
from service_core.library import Hits, Pairs, VectorIndex, top_pairs
from service_core.sampling.sketch import LinearSketch

__all__ = ["Hits", "InvalidInputError", "LinearSketch", "Pairs", "TopdotError", "VectorIndex", "top_pairs"]

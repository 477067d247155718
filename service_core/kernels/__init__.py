"""Compiled building blocks: SIMD scoring, top-k selection and random draws."""

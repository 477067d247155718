"""Ids, filters and the choice of method for each kind of model."""

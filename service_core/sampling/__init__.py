"""Samplers that vote for candidates, which are then scored exactly."""

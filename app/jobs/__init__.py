"""Durable background jobs: the queue, the worker, shards and result files."""

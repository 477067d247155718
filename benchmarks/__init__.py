"""Speed against well-tuned peers; docs/benchmarks.md has the method and the figures."""

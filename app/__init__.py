"""The outside world: HTTP, the command line and settings."""

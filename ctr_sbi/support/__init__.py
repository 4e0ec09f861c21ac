"""Errors, advice, atomic writes, the cache and progress bars: what every other package uses."""

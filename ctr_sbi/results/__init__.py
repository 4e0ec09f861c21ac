"""Writing slits and results as files."""

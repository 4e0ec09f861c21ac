"""The files in which codes store their snapshots."""

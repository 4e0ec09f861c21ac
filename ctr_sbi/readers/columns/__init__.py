"""Meaning: from named columns to a Slit or a Curve, in known units."""

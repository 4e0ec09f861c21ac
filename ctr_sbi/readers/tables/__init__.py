"""Parsing: from the bytes of any format to named columns of numbers."""

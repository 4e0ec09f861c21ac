"""Synthetic maps of I, Q and U: reading them, blurring them, and the grid that they form."""

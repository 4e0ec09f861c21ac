"""One file for each method (a summary of the slit and a head), and their building blocks."""

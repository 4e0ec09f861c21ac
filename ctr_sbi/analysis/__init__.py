"""`infer` and `analyse`: from files and options to a checked result and its files."""

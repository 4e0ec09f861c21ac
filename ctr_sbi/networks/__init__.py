"""One file for each kind of network, with its loss."""

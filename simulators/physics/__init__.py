"""One facet of the transition region: its line, its curve, its law and the Hanle effect."""

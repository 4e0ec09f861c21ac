"""Reading slits and curves as people keep them, and writing results."""

"""The search for basins: walkers from many starts, and the screening that picks the starts."""

"""Coordinates: the map from the lines and circles that we sample to the user's points."""

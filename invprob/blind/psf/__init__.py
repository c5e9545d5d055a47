"""Measuring a point spread function from the stars or beads in the data."""

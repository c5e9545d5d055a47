"""From a file of projections to a file of slices."""

"""Several frames of one scene: how each has moved, how it is blurred, and where it agrees."""

"""Training the network that improves and judges a blur's kernel."""

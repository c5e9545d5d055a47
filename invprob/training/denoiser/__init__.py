"""Training the network of `Learned`."""

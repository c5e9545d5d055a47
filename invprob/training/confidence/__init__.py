"""Training the network of confidence blending, on restorations of simulated photographs."""

"""Training the network of local caution, on restorations of simulated photographs."""

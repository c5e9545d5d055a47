"""One-call restoration: noise estimate, parameter choice and tiles around the solvers."""

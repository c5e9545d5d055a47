"""Priors: Gaussian denoisers, called as `prior(z, sigma)`."""

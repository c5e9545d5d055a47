"""Fitting the verdict of blind deblurring, on simulated photographs that have a truth."""

"""Deconvolving photon counts, in one to three dimensions."""

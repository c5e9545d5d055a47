"""Resumable training runs: what the DCGAN and the denoiser share, and the denoiser's own."""

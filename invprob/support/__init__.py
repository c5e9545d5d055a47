"""Helpers that every layer may use: checks, errors, devices, threads, memory and files."""

"""Solvers. Each sees a fidelity and a prior, never an operator type."""

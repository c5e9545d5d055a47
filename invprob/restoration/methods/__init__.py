"""How a problem is solved. Each method has a step `tune`, which chooses β, and a `solve`."""

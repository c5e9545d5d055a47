"""What the instrument did to the light: one model, its estimate from the data, and a simulator."""

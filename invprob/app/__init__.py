"""A local page that runs the restoring commands for people with no terminal."""

"""The DCGAN prior: networks, face data, training and stored files."""

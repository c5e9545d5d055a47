"""The one-call functions. They estimate a model of each picture, and then solve in batches."""

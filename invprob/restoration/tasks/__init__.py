"""What is to be undone. A task brings its own operator, start and defaults to the pipeline."""

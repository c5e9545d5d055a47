"""Finding a blur that varies across a photograph: a camera path, or else local strokes."""

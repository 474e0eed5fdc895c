"""Which arrays or columns are coordinates, components and validity marks."""

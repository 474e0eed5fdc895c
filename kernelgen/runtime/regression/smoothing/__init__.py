"""Trial fits with their scores, and the search for the best smoothing."""

"""A fit's samples, options and region, checked and weighted."""

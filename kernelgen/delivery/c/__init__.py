"""A field as C99: what the templates need for each kind of term."""

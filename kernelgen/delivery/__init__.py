"""What becomes of a finished field: a file, C code or a picture."""

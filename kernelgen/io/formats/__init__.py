"""One file for each container: bytes to named arrays, and results to bytes."""

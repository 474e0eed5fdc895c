"""One module for each binary file format, which reads named arrays or writes results."""

"""The least-squares projection of samples on a box onto the fields A(D) W. docs/method.md has the mathematics."""

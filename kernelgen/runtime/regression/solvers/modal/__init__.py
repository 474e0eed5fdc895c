"""The solver for many readings, and its conjugate gradients."""

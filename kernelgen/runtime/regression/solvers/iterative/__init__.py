"""The solver for many readings: conjugate gradients on the amplitudes of the prior's terms."""

"""A loaded module: its operators, Green function, stencil, values and Fourier symbols.

The constraints are L(D) u = 0, where D is the vector of derivatives. The kernel is K = q M(D) Θ, with the stencil of
finite differences q, the projector's numerator M and the Green function Θ.
"""

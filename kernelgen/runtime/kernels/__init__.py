"""A loaded module: its operators, Green function, stencil, values and Fourier symbols."""

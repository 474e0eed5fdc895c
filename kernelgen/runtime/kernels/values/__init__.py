"""A Green function and its stencil, to full precision at any distance."""

"""From a spec to its projector, Green function, potential and radial form, in exact arithmetic.

D is the vector of derivatives, and the constraints are L(D) u = 0. The projector onto their solutions is
𝒫 = M(D) / den(D). A(D) takes a potential to a field. Θ is a Green function, and Δ the Laplacian.
"""

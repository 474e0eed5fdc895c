name: stokes_3d
description: Creeping flow. p is the pressure over the viscosity.
coordinates: [x, y, z]
components: [u, v, w, p]
constraints:
  - laplacian(u, v, w) = grad(p)
  - div(u, v, w) = 0

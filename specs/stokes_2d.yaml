name: stokes_2d
description: Creeping flow in the plane. p is the pressure over the viscosity.
coordinates: [x, y]
components: [u, v, p]
constraints:
  - laplacian(u, v) = grad(p)
  - div(u, v) = 0

name: maxwell_3d
description: Electromagnetic fields in time, without charges or currents. c is the speed of light.
coordinates: [x, y, z, t]
components: [Ex, Ey, Ez, Bx, By, Bz]
parameters: {c: 1}
constraints:
  - diff(E, t) = c^2*curl(B)
  - diff(B, t) = -curl(E)
  - div(E) = 0
  - div(B) = 0

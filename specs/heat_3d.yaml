name: heat_3d
description: Heat or a solute that spreads in space, with the diffusivity kappa.
coordinates: [x, y, z, t]
components: [T]
parameters: {kappa: 1}
constraints:
  - diff(T, t) = kappa*laplacian(T)

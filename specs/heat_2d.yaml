name: heat_2d
description: Heat or a solute that spreads in a plane, with the diffusivity kappa.
coordinates: [x, y, t]
components: [T]
parameters: {kappa: 1}
constraints:
  - diff(T, t) = kappa*laplacian(T)

name: heat_1d
description: Heat or a solute that spreads along a line, with the diffusivity kappa.
coordinates: [x, t]
components: [T]
parameters: {kappa: 1}
constraints:
  - diff(T, t) = kappa*laplacian(T)

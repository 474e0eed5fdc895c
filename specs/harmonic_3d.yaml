name: harmonic_3d
description: One harmonic quantity, such as a gravity or total-field anomaly above its sources.
coordinates: [x, y, z]
components: [T]
constraints:
  - laplacian(T) = 0

name: equilibrium_2d
description: Plane stress without body forces. sxy is sqrt(2) times the tensor shear (Mandel).
coordinates: [x, y]
components: [sxx, syy, sxy]
constraints:
  - div(sxx, sxy/sqrt(2)) = 0
  - div(sxy/sqrt(2), syy) = 0
shear: [sxy]

name: equilibrium_3d
description: Stress without body forces. syz, sxz and sxy are sqrt(2) times the tensor shear (Mandel).
coordinates: [x, y, z]
components: [sxx, syy, szz, syz, sxz, sxy]
constraints:
  - div(sxx, sxy/sqrt(2), sxz/sqrt(2)) = 0
  - div(sxy/sqrt(2), syy, syz/sqrt(2)) = 0
  - div(sxz/sqrt(2), syz/sqrt(2), szz) = 0
shear: [syz, sxz, sxy]

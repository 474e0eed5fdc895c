name: div_curl_3d
description: A divergence-free field beside a curl-free one.
coordinates: [x, y, z]
components: [u1, u2, u3, v1, v2, v3]
constraints:
  - div(u1, u2, u3) = 0
  - curl(v1, v2, v3) = 0

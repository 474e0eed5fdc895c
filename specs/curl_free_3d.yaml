name: curl_free_3d
description: Curl-free field in space.
coordinates: [x, y, z]
components: [u, v, w]
constraints:
  - curl(u, v, w) = 0

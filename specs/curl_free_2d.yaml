name: curl_free_2d
description: Curl-free field in the plane.
coordinates: [x, y]
components: [u, v]
constraints:
  - curl(u, v) = 0

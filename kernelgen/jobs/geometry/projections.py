"""CF grid mappings, through pyproj: how a map's lengths and directions differ from the true ones."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Variable
from kernelgen.io.units import conversion_factor
from kernelgen.runtime.numerics import cache

# Of the differences, in metres and in degrees.
_STEPS = {False: 50.0, True: 5e-4}
# Some converters of GRIB write the radius in km, where CF has metres.
_EARTH_IN_KM = (6300, 6400)


class Distortion(NamedTuple):
    #: (..., 2): true lengths over the map's, along x and along y.
    shrinking: Array
    #: (..., 2): the directions of x and y, in radians anticlockwise from east.
    angles: Array

    @property
    def shear(self) -> float:
        """How far the map is from keeping angles."""
        unequal = abs(self.shrinking[..., 0] / self.shrinking[..., 1] - 1)
        skew = abs(np.cos(self.angles[..., 1] - self.angles[..., 0]))
        return float(np.quantile(unequal + skew, 0.9))  # a pole has no east


def _in_full(attributes: dict[str, Any]) -> dict[str, Any]:
    """pyproj passes over some of CF's keys where a mapping is given briefly, so it is spelled out."""
    kind = attributes.get("grid_mapping_name")
    parallels = np.ravel(attributes.get("standard_parallel", ())).tolist()
    origin = attributes.get("latitude_of_projection_origin")
    full = dict(attributes)
    if len(parallels) == 1 and isinstance(parallels[0], int | float):
        # With one parallel it counts Lambert's y from that parallel, and puts Albers' second one on the equator.
        if kind == "albers_conical_equal_area" or (kind == "lambert_conformal_conic" and origin is not None):
            full["standard_parallel"] = 2 * parallels
        # It takes the pole from the parallel's sign, which many files leave out.
        if kind == "polar_stereographic" and isinstance(origin, int | float):
            full["standard_parallel"] = math.copysign(parallels[0], origin)
    radius = attributes.get("earth_radius")
    if isinstance(radius, int | float) and _EARTH_IN_KM[0] < radius < _EARTH_IN_KM[1]:
        full["earth_radius"] = 1000 * radius
    return full


class Projection:
    def __init__(self, mapping: Variable, x: Variable) -> None:
        pyproj = extras.require("pyproj", "maps", "a map's projection")
        self.name = mapping.attribute("grid_mapping_name") or mapping.name
        self._rotated = x.meaning.rotated
        attributes = _in_full({key: np.asarray(value).tolist() for key, value in mapping.attributes.items()})
        try:
            unit = 1.0 if self._rotated else conversion_factor(x, "m")
            # CF gives these in the coordinates' unit.
            attributes |= {
                key: attributes[key] * unit for key in ("false_easting", "false_northing") if key in attributes
            }
            self._crs = pyproj.CRS.from_cf(attributes)
        except (KeyError, TypeError, ValueError, pyproj.exceptions.CRSError) as error:
            raise DataError(f"the grid mapping {self.name} on {x} is not understood ({error!r})") from None
        if not (self._crs.is_derived if self._rotated else self._crs.is_projected):
            raise DataError(f"the grid mapping {self.name} is no map of {x}")
        self._unit = unit / self._crs.axis_info[0].unit_conversion_factor if x.unit and not self._rotated else 1.0

    def at(self, points: Array) -> Distortion:
        """In the data's own coordinates. Every frame of a series asks for the same points."""
        key = self._crs.srs, self._unit, points.shape, hashlib.blake2b(points.tobytes()).digest()
        return Distortion(*cache.remembered(("projection", key), lambda: self._measured(points[..., :2] * self._unit)))

    def _measured(self, points: Array) -> Array:
        import pyproj

        crs: Any = self._crs
        geographic = crs.source_crs if self._rotated else crs.geodetic_crs
        globe = pyproj.Transformer.from_crs(crs, geographic, always_xy=True)
        degrees = np.degrees(geographic.axis_info[0].unit_conversion_factor)  # some globes are in grads
        step, found = _STEPS[self._rotated], []
        for offset in step / 2 * np.eye(2):
            ends = (globe.transform(*(points + sign * offset).reshape(-1, 2).T) for sign in (-1, 1))
            before, after = (degrees * np.array(end) for end in ends)
            forward, backward, length = crs.get_geod().inv(*before, *after)
            heading = np.exp(1j * np.radians(90 - forward)) - np.exp(1j * np.radians(90 - backward))
            found.append([length / step / crs.axis_info[0].unit_conversion_factor, np.angle(heading)])
        return np.moveaxis(np.array(found), 0, -1).reshape(2, *points.shape)

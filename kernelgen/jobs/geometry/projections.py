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

# The distortion is measured by central differences with these steps: on a projection, and on a rotated pole's grid.
_STEP_IN_METRES, _STEP_IN_DEGREES = 50.0, 5e-4
# Some converters of GRIB write the radius in km, where CF has metres.
_EARTH_IN_KM = (6300, 6400)


class Distortion(NamedTuple):
    #: (..., 2): true lengths over the map's, along x and along y.
    inverse_scale: Array
    #: (..., 2): the directions of x and y, in radians anticlockwise from east.
    angles: Array

    @property
    def shear(self) -> float:
        """How far the map is from conformal: the difference of its two scales, plus the cosine between its axes."""
        unequal = abs(self.inverse_scale[..., 0] / self.inverse_scale[..., 1] - 1)
        skew = abs(np.cos(self.angles[..., 1] - self.angles[..., 0]))
        return float(np.quantile(unequal + skew, 0.9))  # not the maximum, as east is undefined at a pole


def _in_full(attributes: dict[str, Any]) -> dict[str, Any]:
    """A grid mapping's attributes, completed where pyproj would misread a short form that CF allows."""
    kind = attributes.get("grid_mapping_name")
    parallels = np.ravel(attributes.get("standard_parallel", ())).tolist()
    origin = attributes.get("latitude_of_projection_origin")
    full = dict(attributes)
    if len(parallels) == 1 and isinstance(parallels[0], int | float):
        # Given one parallel, pyproj counts Lambert's y from it, and puts Albers' second parallel on the equator.
        if kind == "albers_conical_equal_area" or (kind == "lambert_conformal_conic" and origin is not None):
            full["standard_parallel"] = 2 * parallels
        # pyproj takes the pole from the parallel's sign, which many files leave out.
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
            raise DataError(f"the grid mapping {self.name} does not describe the axis {x}")
        self._unit = unit / self._crs.axis_info[0].unit_conversion_factor if x.unit and not self._rotated else 1.0

    def at(self, points: Array) -> Distortion:
        """The distortion at points in the data's coordinates. It is cached, as every frame asks for the same points."""
        key = self._crs.srs, self._unit, points.shape, hashlib.blake2b(points.tobytes()).digest()
        return Distortion(*cache.cached(("projection", key), lambda: self._measured(points[..., :2] * self._unit)))

    def _measured(self, points: Array) -> Array:
        import pyproj

        crs: Any = self._crs
        geographic = crs.source_crs if self._rotated else crs.geodetic_crs
        globe = pyproj.Transformer.from_crs(crs, geographic, always_xy=True)
        degrees = np.degrees(geographic.axis_info[0].unit_conversion_factor)  # some systems use grads
        step = _STEP_IN_DEGREES if self._rotated else _STEP_IN_METRES
        found = []
        for offset in step / 2 * np.eye(2):
            ends = (globe.transform(*(points + sign * offset).reshape(-1, 2).T) for sign in (-1, 1))
            before, after = (degrees * np.array(end) for end in ends)
            forward, backward, length = crs.get_geod().inv(*before, *after)
            heading = np.exp(1j * np.radians(90 - forward)) - np.exp(1j * np.radians(90 - backward))
            found.append([length / step / crs.axis_info[0].unit_conversion_factor, np.angle(heading)])
        return np.moveaxis(np.array(found), 0, -1).reshape(2, *points.shape)

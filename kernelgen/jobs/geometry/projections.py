"""CF grid mappings, through pyproj: how a map's lengths and directions differ from the true ones."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Variable
from kernelgen.io.names import is_rotated
from kernelgen.runtime.numerics import cache

_METRES = {"": 1.0, "m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
# Of the differences, in metres and in degrees.
_STEPS = {False: 50.0, True: 5e-4}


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


class Projection:
    def __init__(self, mapping: Variable, x: Variable) -> None:
        pyproj = extras.require("pyproj", "maps", "a map's projection")
        self.name = mapping.attribute("grid_mapping_name") or mapping.name
        self._rotated = is_rotated(x)
        attributes = {key: np.asarray(value).tolist() for key, value in mapping.attributes.items()}
        try:
            unit = 1.0 if self._rotated else _METRES[x.unit.lower().removesuffix("s")]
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
        globe = pyproj.Transformer.from_crs(crs, crs.source_crs if self._rotated else crs.geodetic_crs, always_xy=True)
        step, found = _STEPS[self._rotated], []
        for offset in step / 2 * np.eye(2):
            before, after = (globe.transform(*(points + sign * offset).reshape(-1, 2).T) for sign in (-1, 1))
            forward, backward, length = crs.get_geod().inv(*before, *after)
            heading = np.exp(1j * np.radians(90 - forward)) - np.exp(1j * np.radians(90 - backward))
            found.append([length / step / crs.axis_info[0].unit_conversion_factor, np.angle(heading)])
        return np.moveaxis(np.array(found), 0, -1).reshape(2, *points.shape)

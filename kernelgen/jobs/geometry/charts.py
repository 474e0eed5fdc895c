"""A chart maps the data's coordinates to the Cartesian ones in which the kernel works.

Cartesian data and data on a map projection keep their coordinates. Longitudes and latitudes go to Mercator's map, or to
a flat map of a small box.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.messages import Interface, Note, Option
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io.model import Axis, Role, Variable
from kernelgen.io.units import is_degrees, same_unit
from kernelgen.jobs.geometry.projections import Projection

EARTH_RADIUS = 6_371_000.0
# A flat map is refused if east–west lengths are off by more than this share, or a side exceeds this many degrees.
_MOST_DISTORTION = 0.15
_MOST_DEGREES = 40.0
# A map counts as conformal within this share. Web maps use the sphere's formulas on the ellipsoid, and are 0.7% off.
_KEEPS_ANGLES = 0.01
# A projection that is taken as flat draws a warning if lengths are off by more than this share.
_SLIGHT_DISTORTION = 0.01
# Mercator's map leaves out the rows beyond this latitude.
_POLAR = 85.0001
# A pole is at infinity on that map, so it is moved to this latitude.
_POLE = 89.999


@dataclass(frozen=True)
class Chart:
    """For each axis, Cartesian coordinate = (the data's coordinate − centre) · scale, but for Mercator's latitude."""

    centre: Array
    scale: Array
    geographic: bool = False
    notes: tuple[Note, ...] = ()
    #: Whether y ∝ atanh(sin φ), where φ is the latitude. The field times cos φ then has Cartesian divergence and curl.
    mercator: bool = False
    #: The length round the globe, if the longitudes close.
    period: float | None = None
    #: The map projection on which the data lie.
    projection: Projection | None = None
    #: Whether that projection is conformal, and the field is divided by its scale factor, as on Mercator's map.
    scaled: bool = False
    #: Whether the components point east and north, and so have to be rotated to the projection's axes.
    turned: bool = False

    @property
    def conformal(self) -> bool:
        """Whether the field times `inverse_scale` has Cartesian divergence and curl."""
        return self.mercator or self.scaled

    def to_map_axes(self, values: Array, points: Array, sign: int = 1) -> Array:
        """Rotate (..., m) vectors from east and north to the map's axes, or with `sign` −1 back again."""
        if not (self.turned and self.projection):
            return values
        angles = self.projection.at(self.as_given(points)).angles[..., 0]
        turned = (values[..., 0] + 1j * values[..., 1]) * np.exp(-1j * sign * angles)
        return np.concatenate([np.stack([turned.real, turned.imag], axis=-1), values[..., 2:]], axis=-1)

    def errors_as_given(self, errors: Array, points: Array) -> Array:
        """Rotate standard errors between the map's axes and east and north, taking the components as independent."""
        if not self.turned:
            return errors
        parts = [self.to_map_axes(errors * unit_vector, points, -1) for unit_vector in np.eye(errors.shape[-1])]
        return np.asarray(np.linalg.norm(parts, axis=0))

    def as_given(self, points: Array) -> Array:
        """The inverse of `points`."""
        given = points / self.scale + self.centre
        if self.mercator:
            given[..., 1] = np.degrees(np.arcsin(np.tanh(np.radians(points[..., 1] / self.scale[1]))))
        return np.asarray(given)

    def axes(self, axes: Sequence[Array]) -> list[Array]:
        if not self.geographic:
            steps = zip(axes, self.centre, self.scale, strict=True)
            return [line if (centre, scale) == (0, 1) else (line - centre) * scale for line, centre, scale in steps]
        return [self._offsets(values, axis) * self.scale[axis] for axis, values in enumerate(axes)]

    def points(self, points: Array) -> Array:
        """The (n, d) points, from the data's coordinates to the chart's."""
        return np.stack(self.axes(list(points.T)), axis=-1)

    def inverse_scale(self, points: Array) -> Array:
        """True length over length on a conformal map, as (..., 1). It is the inverse of the map's scale factor."""
        if self.scaled and self.projection:
            return np.asarray(self.projection.at(self.as_given(points)).inverse_scale[..., :1])
        return np.asarray(1 / np.cosh(np.radians(points[..., 1:] / self.scale[1])) / np.cos(np.radians(self.centre[1])))

    def is_polar(self, y: Array) -> Array:
        """Whether each y on the chart is too near to a pole for Mercator's map."""
        limit = abs(self._offsets(np.array(_POLAR), 1) * self.scale[1]) if self.mercator else np.inf
        return np.asarray(abs(y) > limit)

    def _offsets(self, values: Array, axis: int) -> Array:
        if self.mercator and axis == 1:
            return np.asarray(np.degrees(np.arctanh(np.sin(np.radians(np.clip(values.astype(float), -_POLE, _POLE))))))
        offsets: Array = values.astype(float) - self.centre[axis]
        return offsets - 360 * np.rint(offsets / 360) if axis == 0 else offsets


def chart_for(axes: Sequence[Axis], components: Sequence[Variable], conformal: bool, scattered: bool) -> Chart:
    """A chart whose axes run in the directions in which the components point.

    If `conformal`, longitudes and latitudes go to Mercator's map.
    """
    chart = _map(axes, conformal, scattered)
    signs, notes = np.ones(len(axes)), list(chart.notes)
    for index, (axis, component) in enumerate(zip(axes, components, strict=False)):
        upward, pointing = axis.variable.meaning.sign, component.meaning.sign
        if pointing and pointing != (upward or 1):
            signs[index] = -1
            notes.append(Note(f"{component.name} points against {axis.variable.name}, as their attributes say"))
        elif upward == -1 and not pointing:
            text = f"{axis.variable.name} runs down, and {component.name} is taken to point down too"
            notes.append(Note(f"{text}; if it points up, give it the attribute positive = 'up'", doubtful=True))
    return replace(chart, scale=chart.scale * signs, notes=tuple(notes))


def on_projection(
    chart: Chart, axes: Sequence[Axis], components: Sequence[Variable], mapping: Variable | None, conformal: bool
) -> Chart:
    """The chart with the data's map projection, if they lie on one.

    `conformal` says that the kernel's constraints keep their form on a conformal map.
    """
    x, rotated = axes[0].variable, axes[0].variable.meaning.rotated
    named = mapping or any(one.meaning.projected for one in (x, *components[:1]))
    if len(axes) < 2 or not (rotated or (named and not chart.geographic)):
        return chart
    turned = len(components) > 1 and all(one.meaning.earth_relative for one in components[:2])
    if rotated and not turned:
        return chart
    try:
        if mapping is None:
            raise DataError("the map's grid mapping is not among the data")
        projection = Projection(mapping, x)
        distortion = projection.at(mesh([np.linspace(axis.values.min(), axis.values.max(), 9) for axis in axes[:2]]))
        if not np.isfinite(distortion).all():
            raise DataError(f"the map {projection.name} reaches beyond the globe", Option("crop"))
    except KernelgenError as error:
        if turned:
            taken = "the components, which point east and north, are taken along its axes"
        else:
            taken = "its distortion is ignored"
        text = f"{error.message.worded(Interface.COMMAND)}; as it is, {taken}"
        return replace(chart, notes=(*chart.notes, Note(text, doubtful=True)))
    notes = []
    scaled = conformal and not rotated and distortion.shear < _KEEPS_ANGLES
    if scaled:
        notes.append(Note(f"on the conformal map {projection.name}, whose scale is allowed for"))
    elif not rotated:
        off = float(abs(distortion.inverse_scale - 1).max())
        why = "is not conformal" if conformal else "is exact only for planar divergence and curl"
        text = f"the map {projection.name} {why}, so it is taken as flat, with a distortion of up to {off:.2%}"
        notes.append(Note(text, Option("crop"), doubtful=off > _SLIGHT_DISTORTION))
    if turned:
        notes.append(Note("the components point east and north, and are fitted along the map's axes"))
    return replace(chart, notes=(*chart.notes, *notes), projection=projection, scaled=scaled, turned=turned)


def _map(axes: Sequence[Axis], conformal: bool, scattered: bool) -> Chart:
    """A map that is true to scale at the box's centre, or the identity for Cartesian axes."""
    centre, scale = np.zeros(len(axes)), np.ones(len(axes))
    roles = [axis.variable.meaning.role for axis in axes]
    if not any(axis.variable.meaning.is_geographic or is_degrees(axis.variable.unit) for axis in axes):
        return Chart(centre, scale)
    if roles[:2] != [Role.LONGITUDE, Role.LATITUDE] or (len(axes) == 3 and not same_unit("m", axes[2].variable.unit)):
        raise DataError(
            f"the axes {', '.join(str(axis.variable) for axis in axes)} are not Cartesian, and only longitude and "
            "latitude in that order (then a height in m) can be mapped",
            "project the data to metres",
        )
    longitudes, latitudes = (axis.values.astype(float) for axis in axes[:2])
    if not scattered:
        longitudes = np.unwrap(longitudes, period=360)
    centre[:2] = [(values.min() + values.max()) / 2 for values in (longitudes, latitudes)]
    inverse_scale = np.cos(np.radians(centre[1]))
    if conformal and abs(latitudes).max() <= 90.001:
        scale[:2] = np.radians(EARTH_RADIUS) * inverse_scale
        # The longitudes close if the gap across their ends is no wider than the widest gap between them.
        closed = np.ptp(longitudes) > 180 and 360 - np.ptp(longitudes) <= 1.01 * np.diff(np.sort(longitudes)).max()
        text = f"on a sphere of radius {EARTH_RADIUS / 1000:,.0f} km"
        if closed:
            text += ", periodic in longitude"
        return Chart(centre, scale, True, (Note(text),), True, 360 * scale[0] if closed else None)
    distortion = abs(np.cos(np.radians(latitudes)) / inverse_scale - 1).max()
    if (
        max(np.ptp(longitudes), np.ptp(latitudes)) > _MOST_DEGREES
        or distortion > _MOST_DISTORTION
        or abs(latitudes).max() > 90
    ):
        raise DataError(
            f"the box of {np.ptp(longitudes):g}° of longitude by {np.ptp(latitudes):g}° of latitude is too large "
            f"to map to a plane (distortion {distortion:.0%}; the limits are {_MOST_DISTORTION:.0%} and "
            f"{_MOST_DEGREES:g}°)",
            Option("crop", phrase="cut out a region with {}"),
            "use the fit with a spec of planar divergence or curl, which works on the whole sphere",
        )
    scale[:2] = np.radians(EARTH_RADIUS) * np.array([inverse_scale, 1])
    note = (
        f"longitude and latitude mapped to metres about {centre[0]:g}°E, {centre[1]:g}°N; "
        f"distortion of east-west lengths up to {distortion:.2%}"
    )
    return Chart(centre, scale, True, (Note(note),))

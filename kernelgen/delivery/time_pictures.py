"""The picture of a law in time: a map of space against time, or snapshots, beside the records at a few sensors."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kernelgen import pictures
from kernelgen.common import extras
from kernelgen.common.tensors import Array, mesh
from kernelgen.runtime.complex_field import ComplexField
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.fields.exponentials.waves import distinct_rows
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.numerics import threads

# The numbers of nodes along time, along the space axis of a space-time map, and along each axis of a snapshot.
_TIMES, _ALONG_A_LINE, _IN_A_PLANE = 900, 120, 64
_SNAPSHOTS, _RECORDS = 3, 3
# The samples come from fixed sensors if their positions have at least this many readings each, on average.
_READINGS_OF_A_SENSOR = 5
_MOST_DOTS = 3000
# A record shorter than this many seconds is labelled in seconds, even if it has dates.
_SHORTEST_WITH_DATES = 600


class Readings(NamedTuple):
    """The samples: points (n, d) in the field's coordinates, values (n, m) with NaN if missing, and outliers (n,)."""

    points: Array
    values: Array
    outliers: Array


Drawn = ConstrainedField | ComplexField


def values_at(field: Drawn, points: Array, quantity: Quantity) -> Array:
    """The quantity at (n, d) points, with NaN outside the field's region, whatever its fill value."""
    if isinstance(field, ComplexField):
        parts = (np.ascontiguousarray(values_at(term, points, quantity)).view(complex) for _, term in field.terms)
        return np.asarray(sum(factor * part for (factor, _), part in zip(field.terms, parts, strict=True)))
    with threads.limit(field.workers):
        values, outside = field._solution.at(points, (quantity,))
    values[outside] = np.nan
    return values


def figure_in_time(
    field: Drawn, readings: Readings | None, axes: Sequence[str], components: Sequence[str], epoch: Any
) -> Any:
    """A figure with a row for each component. `axes` and `components` are labels. With an epoch, times are dates."""
    if isinstance(field, ComplexField):
        components = [f"Re {label}" for label in components]
    drawing = _Drawing(field, readings, axes, epoch)
    panels = drawing.panels()
    with pictures.blank_figure(4.4 * len(panels) + 1.5, 3.3 * len(components)) as figure:
        rows = figure.subplots(len(components), len(panels), squeeze=False)
        for component, (row, label) in enumerate(zip(rows, components, strict=True)):
            for canvas, panel in zip(row, panels, strict=True):
                panel(canvas, component, label)
        figure.suptitle(_title(field))
    return figure


def _title(field: Drawn) -> str:
    estimates = getattr(field.report, "parameters", {}).items()
    return ", ".join(
        [field.kernel.name, *(f"{name} = {value:.4g} ± {error:.2g}" for name, (value, error) in estimates)]
    )


class _Drawing:
    def __init__(self, field: Drawn, readings: Readings | None, labels: Sequence[str], epoch: Any) -> None:
        self._field, self._labels, self._epoch = field, labels, epoch
        self._time = field.kernel.time_axis or 0
        grid = (field._first if isinstance(field, ComplexField) else field)._grid
        corners = np.array([grid.origin, grid.end])
        if readings:
            read = ~np.isnan(readings.values).all(axis=1)
            readings = Readings(readings.points[read], readings.values[read].real, readings.outliers[read])
            corners = np.array([readings.points.min(axis=0), readings.points.max(axis=0)])
        self._readings, self._corners = readings, corners
        if np.ptp(corners[:, self._time]) < _SHORTEST_WITH_DATES:
            self._epoch = None
        #: The axes of space along which the samples spread, and a point through which any cut is made.
        self._space = [axis for axis, span in enumerate(np.ptp(corners, axis=0)) if span and axis != self._time]
        self._middle = corners.mean(axis=0)
        self._sensors = np.zeros((0, len(self._middle)))
        if readings:
            first, self._sensor_of = distinct_rows(np.delete(readings.points, self._time, axis=1))
            if len(first) * _READINGS_OF_A_SENSOR <= len(readings.points):
                self._sensors = readings.points[first]

    def panels(self) -> list[Any]:
        """The panels of one row. Each is a function that draws a given component on a matplotlib Axes."""
        maps = []
        if len(self._space) == 1:
            maps = [self._against_time()]
        elif self._space:
            maps = self._snapshots()
        if self._readings is None:
            return maps or [self._records(self._middle[None], [])]
        records = []
        if len(self._sensors):
            chosen = np.unique(np.linspace(0, len(self._sensors) - 1, _RECORDS).round().astype(int)).tolist()
            records = [self._records(self._sensors[chosen], chosen)]
        return [*maps, *records, self._residuals(self._readings)]

    def _values(self, points: Array) -> Array:
        dimension = points.shape[-1]
        values = values_at(self._field, points.reshape(-1, dimension), (0,) * dimension)
        return values.real.reshape(*points.shape[:-1], -1)

    def _cut(self, counts: dict[int, int], through: Array) -> tuple[list[Array], Array]:
        """(axes, values) on a grid through a point. `counts` gives its axes, in order, with their numbers of nodes."""
        low, high = self._corners
        lines = {axis: np.linspace(low[axis], high[axis], count) for axis, count in counts.items()}
        values = self._values(mesh([lines.get(axis, through[[axis]]) for axis in range(len(through))]))
        values = np.moveaxis(values, list(counts), range(len(counts)))
        return list(lines.values()), values.reshape(*counts.values(), -1)

    def _against_time(self) -> Any:
        (axis,) = self._space
        (times, line), values = self._cut({self._time: _TIMES, axis: _ALONG_A_LINE}, self._middle)

        def draw(canvas: Any, component: int, label: str) -> None:
            shades = values[..., component]
            image = canvas.pcolormesh(self._shown(times), line, shades.T, rasterized=True, **_scale(shades))
            title = "fit"
            if len(self._sensors):
                title = "fit (▶: sensors)"
                places = self._sensors[:, axis]
                canvas.plot(0 * places, places, ">k", ms=5, clip_on=False, transform=canvas.get_yaxis_transform())
            elif self._readings:
                title = "fit (dots: samples)"
                points = _thinned(self._readings.points)
                canvas.plot(self._shown(points[:, self._time]), points[:, axis], ".k", ms=1.5)
            pictures.label_colours(canvas, image, title, label)
            canvas.set_ylabel(self._labels[axis])
            canvas.yaxis.set_inverted(self._labels[axis].lower().startswith("depth"))
            self._label_time(canvas)

        return draw

    def _snapshots(self) -> list[Any]:
        """Panels of the field at a few times. In 3D they show the plane through the middle of the box."""
        plane, (start, end) = self._space[:2], self._corners[:, self._time]
        times = start + (end - start) * (np.arange(_SNAPSHOTS) + 0.5) / _SNAPSHOTS
        centres = [np.where(np.arange(len(self._middle)) == self._time, time, self._middle) for time in times]
        cuts = [self._cut(dict.fromkeys(plane, _IN_A_PLANE), centre) for centre in centres]
        where = "".join(f", {self._labels[axis]} = {self._middle[axis]:.3g}" for axis in self._space[2:])

        name = re.sub(r"\[seconds since .*", "[s]", self._labels[self._time])

        def snapshot(time: float, lines: list[Array], values: Array) -> Any:
            def draw(canvas: Any, component: int, label: str) -> None:
                scale = _scale(np.array([every[..., component] for _, every in cuts]))
                image = canvas.pcolormesh(*lines, values[..., component].T, rasterized=True, **scale)
                canvas.plot(*self._sensors[:, plane].T, "ok", ms=4, mfc="none")
                moment = f"{name} = {time:.4g}" if self._epoch is None else self._shown(time, "s")
                legend = " (○: sensors)" if self._sensors.size else ""
                pictures.label_colours(canvas, image, f"{moment}{where}{legend}", label)
                canvas.set(xlabel=self._labels[plane[0]], ylabel=self._labels[plane[1]])

            return draw

        return [snapshot(time, *cut) for time, cut in zip(times, cuts, strict=True)]

    def _records(self, places: Array, sensors: Sequence[int]) -> Any:
        cuts = [self._cut({self._time: 2 * _TIMES}, place) for place in places]

        def draw(canvas: Any, component: int, label: str) -> None:
            for number, (place, ((times,), values)) in enumerate(zip(places, cuts, strict=True)):
                where = ", ".join(f"{self._labels[axis]} = {place[axis]:.4g}" for axis in self._space)
                canvas.plot(self._shown(times), values[:, component], f"C{number}", linewidth=1, label=where)
                if self._readings:
                    own = _thinned(np.flatnonzero(self._sensor_of == sensors[number]))
                    read_at = self._shown(self._readings.points[own, self._time])
                    canvas.plot(read_at, self._readings.values[own, component], f".C{number}", ms=3, alpha=0.4)
            if self._space:
                canvas.legend(fontsize="small")
            canvas.set(title="fit (lines) and samples (dots)" if self._readings else "fit", ylabel=label)
            self._label_time(canvas)

        return draw

    def _residuals(self, readings: Readings) -> Any:
        points, values, is_outlier = map(_thinned, readings)
        removed, times = values - self._values(points), self._shown(points[:, self._time])

        def draw(canvas: Any, component: int, label: str) -> None:
            canvas.plot(times[~is_outlier], removed[~is_outlier, component], ".", color="0.3", ms=2)
            canvas.plot(times[is_outlier], removed[is_outlier, component], "xr", ms=4)
            canvas.set_visible(not np.isnan(values[:, component]).all())
            legend = " (×: outliers)" if is_outlier.any() else ""
            canvas.set(title=f"samples minus the fit{legend}", ylabel=label)
            self._label_time(canvas)

        return draw

    def _shown(self, times: Any, resolution: str = "us") -> Any:
        if self._epoch is None:
            return times
        return (self._epoch + np.rint(np.multiply(times, 1e6)).astype("m8[us]")).astype(f"M8[{resolution}]")

    def _label_time(self, canvas: Any) -> None:
        canvas.set_xlim(*self._shown(self._corners[:, self._time]))
        if self._epoch is None:
            canvas.set_xlabel(self._labels[self._time])
        else:
            dates = extras.require("matplotlib.dates", "plot", "a picture")
            canvas.xaxis.set_major_formatter(dates.ConciseDateFormatter(canvas.xaxis.get_major_locator()))


def _thinned(rows: Array) -> Array:
    """A random subset of the rows, since a fixed stride might pick one sensor alone."""
    if len(rows) <= _MOST_DOTS:
        return rows
    return np.asarray(rows[np.random.default_rng(0).choice(len(rows), _MOST_DOTS, replace=False)])


def _scale(values: Array) -> dict[str, Any]:
    """The colour scale: centred on zero if the field takes both signs, as a wave does and a temperature does not."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.1, 99.9]) if finite.size else (0.0, 1.0)
    size = max(-low, high)
    if min(-low, high) > size / 4:
        return {"vmin": -size, "vmax": size, "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high, "cmap": "viridis"}

"""Pictures of samples and of the field that was fitted to them. The names in them are plain text."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array

#: By dimension: a field is drawn between its samples on so many nodes along each axis.
NODES = {1: 400, 2: 128, 3: 33}
_ARROWS_ACROSS = 24
_MOST_COLUMNS = 4
# A colour scale leaves out this share of the values at its top, so that a few peaks do not take all the colours.
_BEYOND_THE_SCALE = 0.01
_MISSING = "0.75"
_HATCHED: dict[str, Any] = {"facecolor": "0.92", "edgecolor": "0.5", "hatch": "////", "linewidth": 0}
_AS_TEXT: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "font.size": 9}


@dataclass(frozen=True, eq=False)
class Map:
    """The field on a grid of its own, and what was derived from it. They are NaN far from the samples."""

    axes: Sequence[Array]
    field: Array
    #: By their labels.
    derived: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Picture:
    name: str
    #: A grid's axes, or the columns of scattered points, and their labels. `stretch` turns them into true lengths.
    axes: Sequence[Array]
    axis_labels: Sequence[str]
    scattered: bool
    stretch: Array
    #: (..., m): the samples, if there are any, with NaN where they are missing, and the field there.
    samples: Array | None
    result: Array
    components: Sequence[str]
    unit: str
    outliers: Array
    #: Whether the first components are a vector in space.
    arrows: bool
    errors: Array | None = None
    #: A tensor's components by name, each drawn with its sign in place of the result's size.
    entries: dict[str, Array] | None = None
    entry_unit: str = ""
    map: Map | None = None
    #: The encoding velocity, if the samples are wrapped. They are drawn unwrapped.
    wrap: Any = None


class _Panel(NamedTuple):
    title: str
    #: (..., m). Its size is drawn, unless it is `signed`.
    values: Array
    #: What sets the scale.
    reference: Array
    colours: str
    label: str
    arrows: bool = False
    signed: bool = False
    shows_gaps: bool = False
    #: Of its own grid, if it is not drawn at the samples.
    axes: Sequence[Array] | None = None

    def shades(self, values: Array) -> Array:
        return np.asarray(values[..., 0] if self.signed else np.linalg.norm(values, axis=-1))


def figure_of(picture: Picture) -> Any:
    if np.iscomplexobj(picture.result):
        picture = _in_real_numbers(picture)
    if picture.wrap is not None and picture.samples is not None:
        period = 2 * np.asarray(picture.wrap)
        turns = np.nan_to_num(np.rint((picture.result - picture.samples) / period))
        picture = replace(picture, samples=picture.samples + period * turns)
    missing = np.asarray(np.isnan(picture.result if picture.samples is None else picture.samples).all(axis=-1))
    panels = _panels(picture, missing)
    with blank_figure(14 * _columns(panels) / 3, 4.6) as figure:
        if len(picture.axes) == 1:
            _lines(figure, panels, picture, missing)
        else:
            _planes(figure, panels, picture, missing)
    return figure


def _columns(panels: Sequence[_Panel]) -> int:
    rows = -(-len(panels) // _MOST_COLUMNS)
    return -(-len(panels) // rows)


@contextmanager
def blank_figure(width: float, height: float) -> Iterator[Any]:
    """In inches. What is drawn on it meanwhile has its names as plain text."""
    extras.require("matplotlib", "plot", "a picture")
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_AS_TEXT):
        yield Figure(figsize=(width, height), layout="constrained")


def _in_real_numbers(picture: Picture) -> Picture:
    """One complex component is shown by its real part, with the fit's imaginary part. Several show their modulus."""
    samples, result, picture = picture.samples, picture.result, replace(picture, map=None)
    if result.shape[-1] == 1:
        name = picture.components[0]
        entries = {f"Re {name}": result[..., 0].real, f"Im {name}": result[..., 0].imag}
        real = None if samples is None else samples.real
        picture = replace(picture, samples=real, result=result.real, entries=entries, entry_unit="")
        return replace(picture, components=[f"Re {name}"], arrows=False)
    names = [f"{part} {name}" for part in ("Re", "Im") for name in picture.components]
    both = None if samples is None else np.concatenate([samples.real, samples.imag], axis=-1)
    result = np.concatenate([result.real, result.imag], axis=-1)
    return replace(picture, samples=both, result=result, components=names, arrows=False, entries=None)


def save(figure: Any, path: Any, kind: str) -> None:
    from matplotlib import rc_context

    with rc_context(_AS_TEXT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, format=kind, dpi=110, bbox_inches="tight")


def _panels(picture: Picture, missing: Array) -> list[_Panel]:
    """Input and result share a scale. What was removed is often far smaller, and gets its own."""
    result, wild, arrows = picture.result, picture.outliers, picture.arrows
    given = result if picture.samples is None else picture.samples
    samples = np.where(np.isnan(given) & ~missing[..., None], result, given)
    removed = np.where(wild[..., None], np.nan, samples - result)
    label = with_unit("magnitude", picture.unit)
    marks = " (grey: missing)" * bool(missing.any()) + " (×: outliers)" * bool(wild.any())
    title = f"{picture.name} part" + " (hatched: filled)" * bool(missing.any())
    fitted = [
        _Panel(name, entry[..., None], entry[..., None], "RdBu_r", with_unit(name, picture.entry_unit), signed=True)
        for name, entry in (picture.entries or {}).items()
    ]
    errors = [] if picture.errors is None else [picture.errors]
    signed = result.shape[-1] == 1
    label, colours = (picture.components[0], ["RdBu_r"] * 2) if signed else (label, ["YlGnBu", "OrRd"])
    if picture.samples is None:
        return fitted or [_Panel(picture.name, result, result, colours[0], label, arrows, signed)]
    fitted, derived = fitted or [_Panel(title, result, samples, colours[0], label, arrows, signed)], []
    if (grid := picture.map) and picture.scattered:
        columns = np.split(grid.field, len(fitted), axis=-1)
        fitted = [panel._replace(values=own, axes=grid.axes) for panel, own in zip(fitted, columns, strict=True)]
    if grid:
        by_label = {name: values[..., None] for name, values in grid.derived.items()}
        derived = [
            _Panel(name.partition(" [")[0], column, column, "RdBu_r", name, signed=True, axes=grid.axes)
            for name, column in by_label.items()
        ]
    return [
        _Panel("input" + marks, samples, samples, colours[0], label, arrows, signed),
        *fitted,
        _Panel("removed", removed, removed, colours[1], label, arrows, signed),
        *(
            _Panel("standard error", error, error * (1 + missing.any()), "OrRd", label, shows_gaps=True)
            for error in errors
        ),
        *derived,
    ]


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _lines(figure: Any, panels: Sequence[_Panel], picture: Picture, missing: Array) -> None:
    order = np.argsort(picture.axes[0])
    x, missing = picture.axes[0][order], missing[order]
    for canvas, panel in zip(_canvases(figure, [4.6], panels)[0], panels, strict=True):
        if panel.axes:
            lines = canvas.plot(panel.axes[0], panel.values)
        else:
            lines = canvas.plot(x, np.where(missing[:, None], np.nan, panel.values[order]), ".-")
        canvas.fill_between(x, 0, 1, where=missing, transform=canvas.get_xaxis_transform(), **_HATCHED)
        canvas.legend(lines, [panel.title] if panel.signed else picture.components)
        canvas.set(title=panel.title.partition(" (")[0], xlabel=picture.axis_labels[0])


def _planes(figure: Any, panels: Sequence[_Panel], picture: Picture, missing: Array) -> None:
    lengths = [np.ptp(axis) for axis in picture.axes] * picture.stretch
    planes, stretch = [(0, 1)], picture.stretch
    if len(lengths) == 3:  # the longer side runs across
        planes = [(a, b) if lengths[a] >= lengths[b] else (b, a) for a, b in ((0, 1), (0, 2), (1, 2))]
    heights = [0.9 + 3.4 * np.clip(lengths[b] / lengths[a], 0.2, 1.6) for a, b in planes]
    for row, (a, b) in zip(_canvases(figure, heights, panels), planes, strict=True):
        section = _Section((a, b), _level(picture, panels[0], missing, (a, b)))
        aspect = stretch[b] / stretch[a] if 0.15 < lengths[b] / lengths[a] < 6 else "auto"
        for canvas, panel in zip(row, panels, strict=True):
            is_dotted = picture.scattered and not panel.axes
            (_dots if is_dotted else _slice)(canvas, panel, picture, missing, section)
            canvas.set(xlabel=picture.axis_labels[a], ylabel=picture.axis_labels[b], aspect=aspect)
            canvas.locator_params(nbins=5)


def _canvases(figure: Any, heights: Sequence[float], panels: Sequence[_Panel]) -> Any:
    """(heights, panels). Many panels take several rows for each height."""
    columns = _columns(panels)
    ratios = np.repeat(heights, -(-len(panels) // columns))
    figure.set_figheight(ratios.sum())
    canvases = figure.subplots(len(ratios), columns, squeeze=False, height_ratios=ratios).reshape(len(heights), -1)
    for unused in canvases[:, len(panels) :].ravel():
        unused.remove()
    return canvases[:, : len(panels)]


class _Section(NamedTuple):
    plane: tuple[int, int]
    #: In 3D, the coordinate along the third axis.
    level: float | None

    @property
    def normal(self) -> int:
        return 3 - sum(self.plane)

    def cut(self, axes: Sequence[Array], values: Array) -> Array:
        if self.level is not None:
            values = values.take(abs(axes[self.normal] - self.level).argmin(), self.normal)
        return values.swapaxes(0, int(self.plane[0] > self.plane[1]))

    def title(self, panel: _Panel, picture: Picture, relation: str) -> str:
        if self.level is None:
            return panel.title
        return f"{panel.title}, {picture.axis_labels[self.normal].partition(' [')[0]} {relation} {self.level:.4g}"


def _level(picture: Picture, first: _Panel, missing: Array, plane: tuple[int, int]) -> float | None:
    """Of a grid, the plane that holds most of the input's energy. Of scattered samples, their middle."""
    if len(picture.axes) < 3:
        return None
    line = picture.axes[3 - sum(plane)]
    if picture.scattered:
        return float(np.median(line[~missing]))
    return float(line[np.nansum(first.values**2, axis=(*plane, -1)).argmax()])


def _slice(canvas: Any, panel: _Panel, picture: Picture, missing: Array, section: _Section) -> None:
    from matplotlib.patches import Rectangle

    axes = panel.axes or picture.axes
    (x, y), values = (axes[axis] for axis in section.plane), section.cut(axes, panel.values)
    if panel.axes:
        gaps = wild = np.zeros(values.shape[:2], bool)
        is_shared = panel.reference.shape[:-1] == missing.shape and picture.scattered
        reference = panel.reference[_in_slab(picture, missing, section) & ~picture.outliers] if is_shared else values
    else:
        gaps, wild = section.cut(axes, missing), section.cut(axes, picture.outliers)
        reference = section.cut(axes, panel.reference)[~gaps & ~wild]
    scale = _scale(panel, reference)
    values = np.where(gaps[..., None] & (not panel.shows_gaps), np.nan, values)
    canvas.set_facecolor(_MISSING)
    image = canvas.pcolormesh(x, y, panel.shades(values).T, rasterized=True, **scale)
    if "hatched" in panel.title and gaps.any():  # a hatched sheet under the colours shows through the gaps
        canvas.add_patch(Rectangle((0, 0), 1, 1, transform=canvas.transAxes, zorder=0, **_HATCHED))
    if panel.arrows:
        across, down = (slice((step := -(-len(axis) // _ARROWS_ACROSS)) // 2, None, step) for axis in (x, y))
        vectors = values[across, down][..., list(section.plane)].swapaxes(0, 1) / scale["vmax"]
        _quiver(canvas, x[across], y[down], vectors, len(x[across]))
    label_colours(canvas, image, section.title(panel, picture, "="), panel.label)
    if panel.title.startswith("input"):
        _cross_out(canvas, x[np.nonzero(wild)[0]], y[np.nonzero(wild)[1]])


def _in_slab(picture: Picture, missing: Array, section: _Section) -> Array:
    """Which scattered samples are drawn. In 3D, those near the section."""
    if section.level is None:
        return ~missing
    line = picture.axes[section.normal]
    depths = abs(line - section.level)
    thickness = max(np.quantile(depths[~missing], min(400 / np.sum(~missing), 1)), 0.05 * np.ptp(line))
    return np.asarray(~missing & (depths <= thickness))


def _dots(canvas: Any, panel: _Panel, picture: Picture, missing: Array, section: _Section) -> None:
    shown = _in_slab(picture, missing, section)
    (x, y), wild, values = (
        (picture.axes[axis][shown] for axis in section.plane),
        picture.outliers[shown],
        panel.values[shown],
    )
    scale, size = _scale(panel, panel.reference[shown][~wild]), np.clip(3e4 / len(x), 2, 50)
    dots = canvas.scatter(x, y, size, panel.shades(values), linewidths=0, rasterized=True, **scale)
    canvas.set_facecolor("0.88")
    if panel.arrows:
        width = max(np.ptp(x), np.ptp(y)) or 1
        cells = np.floor([(coordinate - coordinate.min()) / width * _ARROWS_ACROSS for coordinate in (x, y)])
        some = np.unique(cells, axis=1, return_index=True)[1]
        _quiver(canvas, x[some], y[some], values[some][:, list(section.plane)] / scale["vmax"], _ARROWS_ACROSS)
    label_colours(canvas, dots, section.title(panel, picture, "near"), panel.label)
    if panel.title.startswith("input"):
        _cross_out(canvas, x[wild], y[wild])


def _scale(panel: _Panel, reference: Array) -> dict[str, Any]:
    """It includes zero, unless the values vary by less than half of their size."""
    shades = panel.shades(reference)
    if not (shades := shades[np.isfinite(shades)]).any():
        return {"vmin": -1.0 * panel.signed, "vmax": 1.0, "cmap": panel.colours}
    top = np.quantile(abs(shades), 1 - _BEYOND_THE_SCALE) or abs(shades).max()
    low, high = np.quantile(shades, [5 * _BEYOND_THE_SCALE, 1 - 5 * _BEYOND_THE_SCALE])
    if 1e-9 * top < high - low < min(abs(low), abs(high)) / 2:
        return {"vmin": low, "vmax": high, "cmap": "YlGnBu" if panel.signed else panel.colours}
    return {"vmin": -top * panel.signed, "vmax": top, "cmap": panel.colours}


def _cross_out(canvas: Any, x: Array, y: Array) -> None:
    canvas.plot(x, y, "x", color="red", markersize=4, markeredgewidth=1, zorder=5)


def label_colours(canvas: Any, image: Any, title: str, label: str) -> None:
    canvas.figure.colorbar(image, cax=canvas.inset_axes((1.03, 0, 0.035, 1)), label=label)
    canvas.set_title(title)


def _quiver(canvas: Any, x: Array, y: Array, shown: Array, count: int) -> None:
    """Vectors of size 1 reach the next of `count` arrows."""
    shown = shown / np.maximum(np.linalg.norm(shown, axis=-1, keepdims=True), 1)
    canvas.quiver(
        x,
        y,
        shown[..., 0],
        shown[..., 1],
        pivot="mid",
        scale_units="width",
        scale=0.8 * count,
        width=0.004,
        edgecolor="white",  # visible on dark cells too
        linewidth=0.4,
        minlength=0,
    )

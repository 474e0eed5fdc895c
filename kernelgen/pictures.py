"""Pictures of samples and of the field that was fitted to them. Names are drawn as plain text, never as TeX."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array

#: The number of nodes along each axis on which a field is drawn between its samples, for each dimension.
NODES = {1: 400, 2: 128, 3: 33}
_ARROWS_ACROSS = 24
_MOST_COLUMNS = 4
# A colour scale leaves out this fraction of the values at its top, so that a few peaks do not take all the colours.
_BEYOND_THE_SCALE = 0.01
# A section through scattered samples in 3D shows at least this many of them, from a slab at least this thick on each
# side, as a fraction of their extent.
_SLAB_SAMPLES = 400
_SLAB_THICKNESS = 0.05
_MISSING_COLOUR = "0.75"
_HATCHED: dict[str, Any] = {"facecolor": "0.92", "edgecolor": "0.5", "hatch": "////", "linewidth": 0}
_AS_TEXT: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "font.size": 9}


@dataclass(frozen=True, eq=False)
class Map:
    """The field and its derived quantities on a grid of their own. They are NaN far from the samples."""

    axes: Sequence[Array]
    field: Array
    #: The derived quantities, by label.
    derived: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Picture:
    """Everything that one figure shows."""

    name: str
    #: The axes of a grid, or the coordinate columns of scattered points.
    axes: Sequence[Array]
    axis_labels: Sequence[str]
    scattered: bool
    #: For each axis, the factor that turns its coordinate into a true length.
    stretch: Array
    #: Both are (..., m): the samples, if any, with NaN where they are missing, and the field at the same points.
    samples: Array | None
    result: Array
    components: Sequence[str]
    unit: str
    outliers: Array
    #: Whether the first components are a vector in space.
    arrows: bool
    errors: Array | None = None
    #: A tensor's components by name. Each is drawn with its sign, in place of the result's magnitude.
    entries: dict[str, Array] | None = None
    entry_unit: str = ""
    map: Map | None = None
    #: The encoding velocity, if the samples are wrapped. They are drawn unwrapped.
    wrap: Any = None


class _Panel(NamedTuple):
    title: str
    #: (..., m). The magnitude is drawn, or the first component if the panel is `signed`.
    values: Array
    #: The values that set the colour scale.
    reference: Array
    colours: str
    label: str
    arrows: bool = False
    signed: bool = False
    #: Whether values are drawn at missing samples too. If not, those are grey, or hatched with `hatches_gaps`.
    shows_gaps: bool = False
    hatches_gaps: bool = False
    marks_outliers: bool = False
    #: The axes of the panel's own grid, if it is not drawn at the samples.
    axes: Sequence[Array] | None = None

    def shades(self, values: Array) -> Array:
        """The scalar that the colours show."""
        return np.asarray(values[..., 0] if self.signed else np.linalg.norm(values, axis=-1))


def figure_of(picture: Picture) -> Any:
    """The matplotlib figure of a picture."""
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
    """The number of columns that spreads the panels evenly over the fewest rows."""
    rows = -(-len(panels) // _MOST_COLUMNS)
    return -(-len(panels) // rows)


@contextmanager
def blank_figure(width: float, height: float) -> Iterator[Any]:
    """An empty figure, with its size in inches. Within the context, names are drawn as plain text."""
    extras.require("matplotlib", "plot", "a picture")
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_AS_TEXT):
        yield Figure(figsize=(width, height), layout="constrained")


def _in_real_numbers(picture: Picture) -> Picture:
    """A complex picture as a real one.

    One component is shown by its real part, with a panel for the fit's imaginary part. Several show their modulus.
    """
    samples, result = picture.samples, picture.result
    picture = replace(picture, map=None)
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
    """Input and result share a colour scale. What was removed is often far smaller, so it has its own."""
    result, arrows = picture.result, picture.arrows
    signed = result.shape[-1] == 1
    if signed:
        label, colours, removed_colours = picture.components[0], "RdBu_r", "RdBu_r"
    else:
        label, colours, removed_colours = with_unit("magnitude", picture.unit), "YlGnBu", "OrRd"
    fitted = [
        _signed_panel(name, entry, with_unit(name, picture.entry_unit))
        for name, entry in (picture.entries or {}).items()
    ]
    if picture.samples is None:
        return fitted or [_Panel(picture.name, result, result, colours, label, arrows, signed)]
    samples = np.where(np.isnan(picture.samples) & ~missing[..., None], result, picture.samples)
    removed = np.where(picture.outliers[..., None], np.nan, samples - result)
    input_title, fit_title = "input", f"{picture.name} part"
    if missing.any():
        input_title += " (grey: missing)"
        fit_title += " (hatched: filled)"
    if picture.outliers.any():
        input_title += " (×: outliers)"
    if not fitted:
        fitted = [_Panel(fit_title, result, samples, colours, label, arrows, signed, hatches_gaps=True)]
    grid = picture.map
    if grid and picture.scattered:
        columns = np.split(grid.field, len(fitted), axis=-1)
        fitted = [panel._replace(values=own, axes=grid.axes) for panel, own in zip(fitted, columns, strict=True)]
    panels = [
        _Panel(input_title, samples, samples, colours, label, arrows, signed, marks_outliers=True),
        *fitted,
        _Panel("removed", removed, removed, removed_colours, label, arrows, signed),
    ]
    if picture.errors is not None:
        reference = 2 * picture.errors if missing.any() else picture.errors  # the error is larger in the gaps
        panels.append(_Panel("standard error", picture.errors, reference, "OrRd", label, shows_gaps=True))
    if grid:
        for name, values in grid.derived.items():
            panels.append(_signed_panel(name.partition(" [")[0], values, name, grid.axes))
    return panels


def _signed_panel(title: str, values: Array, label: str, axes: Sequence[Array] | None = None) -> _Panel:
    column = values[..., None]
    return _Panel(title, column, column, "RdBu_r", label, signed=True, axes=axes)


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
            draw = _dots if picture.scattered and not panel.axes else _slice
            draw(canvas, panel, picture, missing, section)
            canvas.set(xlabel=picture.axis_labels[a], ylabel=picture.axis_labels[b], aspect=aspect)
            canvas.locator_params(nbins=5)


def _canvases(figure: Any, heights: Sequence[float], panels: Sequence[_Panel]) -> Any:
    """The matplotlib axes, as an array (heights, panels). Many panels take several rows for each height."""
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
    """Where a 3D picture is cut: a grid at the plane with most of the input's energy, points at their median."""
    if len(picture.axes) < 3:
        return None
    line = picture.axes[3 - sum(plane)]
    if picture.scattered:
        return float(np.median(line[~missing]))
    return float(line[np.nansum(first.values**2, axis=(*plane, -1)).argmax()])


def _slice(canvas: Any, panel: _Panel, picture: Picture, missing: Array, section: _Section) -> None:
    from matplotlib.patches import Rectangle

    axes = panel.axes or picture.axes
    x, y = (axes[axis] for axis in section.plane)
    values = section.cut(axes, panel.values)
    if panel.axes:
        gaps = outliers = np.zeros(values.shape[:2], bool)
        is_shared = panel.reference.shape[:-1] == missing.shape and picture.scattered
        reference = panel.reference[_in_slab(picture, missing, section) & ~picture.outliers] if is_shared else values
    else:
        gaps = section.cut(axes, missing)
        outliers = section.cut(axes, picture.outliers)
        reference = section.cut(axes, panel.reference)[~gaps & ~outliers]
    scale = _scale(panel, reference)
    if not panel.shows_gaps:
        values = np.where(gaps[..., None], np.nan, values)
    canvas.set_facecolor(_MISSING_COLOUR)
    image = canvas.pcolormesh(x, y, panel.shades(values).T, rasterized=True, **scale)
    if panel.hatches_gaps and gaps.any():  # a hatched sheet under the colours shows through the gaps
        canvas.add_patch(Rectangle((0, 0), 1, 1, transform=canvas.transAxes, zorder=0, **_HATCHED))
    if panel.arrows:
        across, down = _arrow_nodes(x), _arrow_nodes(y)
        vectors = values[across, down][..., list(section.plane)].swapaxes(0, 1) / scale["vmax"]
        _quiver(canvas, x[across], y[down], vectors, len(x[across]))
    label_colours(canvas, image, section.title(panel, picture, "="), panel.label)
    if panel.marks_outliers:
        rows, columns = np.nonzero(outliers)
        _cross_out(canvas, x[rows], y[columns])


def _arrow_nodes(axis: Array) -> slice:
    step = -(-len(axis) // _ARROWS_ACROSS)
    return slice(step // 2, None, step)


def _in_slab(picture: Picture, missing: Array, section: _Section) -> Array:
    """Which scattered samples are drawn. In 3D, those near the section."""
    if section.level is None:
        return ~missing
    line = picture.axes[section.normal]
    depths = abs(line - section.level)
    fraction = min(_SLAB_SAMPLES / np.sum(~missing), 1)
    thickness = max(np.quantile(depths[~missing], fraction), _SLAB_THICKNESS * np.ptp(line))
    return np.asarray(~missing & (depths <= thickness))


def _dots(canvas: Any, panel: _Panel, picture: Picture, missing: Array, section: _Section) -> None:
    shown = _in_slab(picture, missing, section)
    x, y = (picture.axes[axis][shown] for axis in section.plane)
    outliers, values = picture.outliers[shown], panel.values[shown]
    scale = _scale(panel, panel.reference[shown][~outliers])
    size = np.clip(3e4 / len(x), 2, 50)
    dots = canvas.scatter(x, y, size, panel.shades(values), linewidths=0, rasterized=True, **scale)
    canvas.set_facecolor("0.88")
    if panel.arrows:
        width = max(np.ptp(x), np.ptp(y)) or 1
        cells = np.floor([(coordinate - coordinate.min()) / width * _ARROWS_ACROSS for coordinate in (x, y)])
        some = np.unique(cells, axis=1, return_index=True)[1]
        _quiver(canvas, x[some], y[some], values[some][:, list(section.plane)] / scale["vmax"], _ARROWS_ACROSS)
    label_colours(canvas, dots, section.title(panel, picture, "near"), panel.label)
    if panel.marks_outliers:
        _cross_out(canvas, x[outliers], y[outliers])


def _scale(panel: _Panel, reference: Array) -> dict[str, Any]:
    """The colour scale. It includes zero, unless the values vary by less than half of their size."""
    shades = panel.shades(reference)
    shades = shades[np.isfinite(shades)]
    if not shades.any():
        return {"vmin": -1.0 if panel.signed else 0.0, "vmax": 1.0, "cmap": panel.colours}
    top = np.quantile(abs(shades), 1 - _BEYOND_THE_SCALE) or abs(shades).max()
    low, high = np.quantile(shades, [5 * _BEYOND_THE_SCALE, 1 - 5 * _BEYOND_THE_SCALE])
    if 1e-9 * top < high - low < min(abs(low), abs(high)) / 2:
        return {"vmin": low, "vmax": high, "cmap": "YlGnBu" if panel.signed else panel.colours}
    return {"vmin": -top if panel.signed else 0.0, "vmax": top, "cmap": panel.colours}


def _cross_out(canvas: Any, x: Array, y: Array) -> None:
    canvas.plot(x, y, "x", color="red", markersize=4, markeredgewidth=1, zorder=5)


def label_colours(canvas: Any, image: Any, title: str, label: str) -> None:
    canvas.figure.colorbar(image, cax=canvas.inset_axes((1.03, 0, 0.035, 1)), label=label)
    canvas.set_title(title)


def _quiver(canvas: Any, x: Array, y: Array, shown: Array, count: int) -> None:
    """Draw arrows, of which `count` fit across the picture. A vector of length 1 or more reaches the next arrow."""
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

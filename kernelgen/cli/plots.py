"""The picture that --plot draws: input, result and what was removed."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.cli.terminal import printable
from kernelgen.common import extras
from kernelgen.common.atomic import replacing
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.io.model import Source
from kernelgen.jobs.job import Job, Result

_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_ARROWS_ACROSS = 24
_MISSING = "0.75"
_HATCHED: dict[str, Any] = {"facecolor": "0.92", "edgecolor": "0.5", "hatch": "////", "linewidth": 0}


def check_output(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise KernelgenError(f"{path}: unknown picture format", f"end the name with one of {', '.join(_FORMATS)}")
    extras.require("matplotlib", "plot", "--plot")


def draw(path: Path, job: Job, source: Source, samples: Array, outcome: Result) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    kernel, result, outliers = job.kernel, np.asarray(outcome.on_samples), np.asarray(outcome.outliers)
    points, samples = np.split(samples, [kernel.dimension * source.scattered], axis=-1)
    samples, stretch = samples[..., : result.shape[-1]], abs(job.chart.scale)
    missing = np.asarray(np.isnan(samples).all(axis=-1))
    samples = np.where(np.isnan(samples) & ~missing[..., None], result, samples)
    panels = {
        "input" + " (grey: missing)" * bool(missing.any()) + " (×: outliers)" * bool(outliers.any()): samples,
        f"{kernel.name} part" + " (hatched: filled)" * bool(missing.any()): result,
        "removed": np.where(outliers[..., None], np.nan, samples - result),
    }
    if outcome.std_on_samples is not None:
        panels["standard error"] = outcome.std_on_samples
    # Names from a file are plain text: a $ in one starts no formula.
    with (
        rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(14 * len(panels) / 3, 4.6), layout="constrained")
        if kernel.dimension == 1:
            _lines(figure, panels, source)
        else:
            lengths = [np.ptp(axis.values) for axis in source.axes] * stretch
            planes = [(0, 1)]
            if kernel.dimension == 3:  # the longer side runs across
                planes = [(a, b) if lengths[a] >= lengths[b] else (b, a) for a, b in ((0, 1), (0, 2), (1, 2))]
            heights = [0.9 + 3.4 * np.clip(lengths[b] / lengths[a], 0.2, 1.6) for a, b in planes]
            figure.set_figheight(sum(heights))
            rows = figure.subplots(len(planes), len(panels), squeeze=False, height_ratios=heights)
            # The first d components are taken as a vector, unless the field is a tensor.
            arrows = result.shape[-1] == kernel.dimension or (not kernel.shear and result.shape[-1] > kernel.dimension)
            for row, plane in zip(rows, planes, strict=True):
                if source.scattered:
                    _scattered_row(row, panels, points, outliers, source, plane, arrows)
                else:
                    _slice_row(row, panels, missing, outliers, source, plane, arrows)
                elongation = lengths[plane[1]] / lengths[plane[0]]
                for canvas in row:
                    canvas.set(
                        xlabel=printable(str(source.axes[plane[0]].variable)),
                        ylabel=printable(str(source.axes[plane[1]].variable)),
                        aspect=stretch[plane[1]] / stretch[plane[0]] if 0.15 < elongation < 6 else "auto",
                    )
        with replacing(path) as scratch:
            figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=110, bbox_inches="tight")


def _lines(figure: Any, panels: dict[str, Array], source: Source) -> None:
    x, missing = source.axes[0].values, np.asarray(np.isnan(next(iter(panels.values()))).any(axis=-1))
    for canvas, (title, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        lines = canvas.plot(x, np.where(missing[:, None], np.nan, values), ".-")
        canvas.fill_between(x, 0, 1, where=missing, transform=canvas.get_xaxis_transform(), **_HATCHED)
        canvas.legend(lines, [printable(str(component)) for component in source.components])
        canvas.set(title=title.partition(" (")[0], xlabel=printable(str(source.axes[0].variable)))


def _slice_row(
    row: Sequence[Any],
    panels: dict[str, Array],
    missing: Array,
    outliers: Array,
    source: Source,
    plane: tuple[int, int],
    arrows: bool,
) -> None:
    """One plane of each panel. In 3D it is the one that holds most of the input's energy."""
    from matplotlib.patches import Rectangle

    index: list[slice | int] = [slice(None)] * missing.ndim
    where = ""
    for normal in set(range(missing.ndim)) - set(plane):
        level = index[normal] = int(np.nansum(next(iter(panels.values())) ** 2, axis=(*plane, -1)).argmax())
        where = f", {printable(source.axes[normal].variable.name)} = {source.axes[normal].values[level]:.4g}"
    x, y = (source.axes[axis].values for axis in plane)
    order = np.argsort(plane)
    slices = [values[tuple(index)].transpose(*order, 2) for values in panels.values()]
    wild = outliers[tuple(index)].transpose(order)
    gaps, unit = missing[tuple(index)].transpose(order), printable(source.components[0].unit)
    for number, (canvas, title, values) in enumerate(zip(row, panels, slices, strict=True)):
        # Input and result share a scale. What was removed is often far smaller, and gets its own.
        reference = np.linalg.norm(slices[number if number >= 2 else 0], axis=-1)[~gaps & ~wild]
        top = _top(reference)
        canvas.set_facecolor(_MISSING)
        values = np.where(gaps[..., None] & (number < 3), np.nan, values)
        top *= 1 + (number == 3 and gaps.any())
        image = canvas.pcolormesh(
            x,
            y,
            np.linalg.norm(values, axis=-1).T,
            vmin=0,
            vmax=top,
            cmap="YlGnBu" if number < 2 else "OrRd",
            rasterized=True,
        )
        if number == 1 and gaps.any():  # a hatched sheet under the colours shows through the gaps
            canvas.add_patch(Rectangle((0, 0), 1, 1, transform=canvas.transAxes, zorder=0, **_HATCHED))
        if number == 0 and wild.any():
            across, down = np.nonzero(wild)
            canvas.plot(x[across], y[down], "x", color="red", markersize=4, markeredgewidth=1, zorder=5)
        if arrows and number < 3:
            _arrows(canvas, x, y, values[..., list(plane)] / top)
        _label(canvas, image, title + where, unit)


def _scattered_row(
    row: Sequence[Any],
    panels: dict[str, Array],
    points: Array,
    outliers: Array,
    source: Source,
    plane: tuple[int, int],
    arrows: bool,
) -> None:
    """The samples as dots. In 3D, those of a slab through the middle."""
    shown, where = np.ones(len(points), bool), ""
    for normal in set(range(points.shape[1])) - set(plane):
        depths = abs(points[:, normal] - np.median(points[:, normal]))
        shown = depths <= max(np.quantile(depths, min(400 / len(points), 1)), 0.05 * np.ptp(points[:, normal]))
        where = f", {printable(source.axes[normal].variable.name)} near {np.median(points[:, normal]):.3g}" * (
            not shown.all()
        )
    (x, y), wild = points[shown][:, list(plane)].T, outliers[shown]
    sizes = [np.linalg.norm(values[shown], axis=-1) for values in panels.values()]
    cells = np.floor([(own - own.min()) / (max(np.ptp(x), np.ptp(y)) or 1) * _ARROWS_ACROSS for own in (x, y)])
    some = np.unique(cells, axis=1, return_index=True)[1]
    for number, (canvas, (title, values)) in enumerate(zip(row, panels.items(), strict=True)):
        top = _top(sizes[number if number >= 2 else 0][~wild])
        dots = canvas.scatter(
            x,
            y,
            np.clip(3e4 / len(x), 2, 50),
            sizes[number],
            vmin=0,
            vmax=top,
            cmap="YlGnBu" if number < 2 else "OrRd",
            linewidths=0,
            rasterized=True,
        )
        canvas.set_facecolor("0.88")
        if number == 0:
            canvas.plot(x[wild], y[wild], "x", color="red", markersize=4, markeredgewidth=1, zorder=5)
        if arrows and number < 3:
            _quiver(canvas, x[some], y[some], values[shown][some][:, list(plane)] / top, _ARROWS_ACROSS)
        _label(canvas, dots, title + where, printable(source.components[0].unit))


def _top(sizes: Array) -> float:
    finite = sizes[np.isfinite(sizes)]
    return float(np.percentile(finite, 99.8)) or 1.0 if finite.size else 1.0


def _label(canvas: Any, image: Any, title: str, unit: str) -> None:
    canvas.figure.colorbar(
        image, cax=canvas.inset_axes((1.03, 0, 0.035, 1)), label=f"magnitude [{unit}]" if unit else "magnitude"
    )
    canvas.set_title(title)


def _arrows(canvas: Any, x: Array, y: Array, vectors: Array) -> None:
    steps = [-(-len(axis) // _ARROWS_ACROSS) for axis in (x, y)]
    across, down = (slice(step // 2, None, step) for step in steps)
    _quiver(canvas, x[across], y[down], vectors[across, down].swapaxes(0, 1), len(x[across]))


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

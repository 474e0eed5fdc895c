"""Saying how a file was read."""

import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from kernelgen.cli.terminal import printable
from kernelgen.common.messages import Interface, Note
from kernelgen.common.tensors import Array
from kernelgen.errors import doubts
from kernelgen.io import files
from kernelgen.io.model import ReadOptions, Source


def info(path: Path, options: ReadOptions, as_json: bool) -> None:
    source = files.read(path, options)
    first = source.load(next(source.indices()))
    click.echo(json.dumps(_facts(source, first), indent=2) if as_json else summary(path, source, first))
    warn_of(source.notes)


def warn_of(notes: Iterable[Note]) -> None:
    for warning in doubts(notes):
        warnings.warn(warning, stacklevel=1)


def summary(path: Path, source: Source, first: Array) -> str:
    facts = _facts(source, first)
    lines = [
        f"{axis.variable}: {len(axis.values)} nodes from {axis.values[0]:.8g}, spacing {step:.6g}"
        for axis, step in zip(source.axes, facts["spacing"], strict=True)
    ]
    sizes = ("none" if rms is None else f"{rms:.6g}" for rms in facts["rms"])
    lines += [f"{component}: rms {rms}" for component, rms in zip(source.components, sizes, strict=True)]
    lines.append(f"missing: {facts['missing']} of {first[..., 0].size} nodes")
    if source.frames:
        counts = " × ".join(f"{count} {name}" for name, count in facts["frames"].items())
        lines.append(f"frames: {counts}; the figures above are the first one's")
    return "\n  ".join(printable(line) for line in (f"read {path}", *lines, *facts["notes"]))


def _facts(source: Source, first: Array) -> dict[str, Any]:
    measured: Any = ~np.isnan(first).all(axis=tuple(range(first.ndim - 1)))
    valid = first[~np.isnan(first[..., measured]).any(axis=-1) & measured.any()]
    scale = abs(valid).max(initial=0) or 1.0
    return {
        "shape": list(source.shape),
        "spacing": [axis.step for axis in source.axes],
        "components": [component.name for component in source.components],
        "missing": first[..., 0].size - len(valid),
        "rms": [
            float(scale * np.sqrt(np.mean((column / scale) ** 2))) if own else None
            for column, own in zip(valid.T, measured & bool(len(valid)), strict=True)
        ],
        "origin": [float(axis.values[0]) for axis in source.axes],
        "coordinates": [axis.variable.name for axis in source.axes],
        "units": {
            one.name: one.unit for one in (*(axis.variable for axis in source.axes), *source.components) if one.unit
        },
        "frames": {axis.variable.name: len(axis.values) for axis in source.frames},
        "notes": [note.worded(Interface.COMMAND) for note in source.notes],
    }

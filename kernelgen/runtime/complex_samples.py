"""Converts complex samples to the real ones that the fit takes, and the fit's report back to complex terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.errors import DataError
from kernelgen.runtime.fields.report import RegressionReport
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import names_of_parts
from kernelgen.runtime.numerics.arguments import as_points, real_array
from kernelgen.runtime.regression.inputs.mirrors import read_mirrors
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.samples import read_samples
from kernelgen.runtime.regression.inputs.walls.open_ends import walls_for
from kernelgen.runtime.regression.inputs.walls.wall import Wall, read_walls


def is_complex(values: Any) -> bool:
    try:
        return bool(np.iscomplexobj(_numbers(values)))
    except (TypeError, ValueError):  # the fit will report what is wrong with the values
        return False


class ComplexSamples:
    """Complex samples as real ones. `points`, `values` and `options` are the arguments for the `PhasorKernel`'s fit."""

    def __init__(self, kernel: Kernel, points: Any, values: Any, options: FitOptions) -> None:
        given = np.ma.filled(_numbers(values).astype(complex), np.nan)
        parts = np.stack([given.real, given.imag], axis=-1)
        parts[np.isnan(given)] = np.nan
        # The real parts have the user's shapes, so checking them first gives error messages in the user's terms.
        real = read_samples(
            kernel, points, parts[..., 0], options.directions, options.noise, options.tracks, options.groups
        )
        shape: Shape = real.index.shape
        #: A grid's axes as given, or None.
        self.axes = real.axes
        self._has_directions = options.directions is not None
        noise = None
        if options.noise is not None:
            levels = real_array(options.noise, "the noise levels")
            noise = np.broadcast_to(levels, given.shape)[..., None].repeat(2, axis=-1)
        walls = [
            Wall(wall.points, normals)
            for wall in read_walls(kernel, walls_for(options.walls, replace(real, values=0 * real.values)))
            for normals in _normals_of_parts(wall.normals)
        ]
        if options.wrap is not None:
            raise DataError("complex values cannot be unwrapped", Option("wrap", phrase="leave out {}"))
        self.options = replace(options, walls=walls, mirror=_mirror_of_parts(kernel, options))
        if options.directions is None:
            self.points, self.values = points, parts.reshape(*shape, -1)
            self.options = replace(self.options, noise=None if noise is None else noise.reshape(self.values.shape))
            return
        # A sample with a direction holds one reading, so the two parts become two samples at the same point.
        places = mesh(real.axes) if real.axes else as_points(points, kernel.dimension)[0].reshape(*shape, -1)
        self.points, self.values = places[..., None, :].repeat(2, axis=-2), parts
        directions = real_array(options.directions, "the directions")
        self.options = replace(
            self.options,
            noise=noise,
            directions=_of_each_part(np.broadcast_to(directions, (*shape, len(kernel.components)))),
            tracks=_labels_of_each_part(options.tracks, shape),
            groups=_labels_of_each_part(options.groups, shape),
        )

    def report(self, real: RegressionReport) -> RegressionReport:
        """The report for the complex components, from the report for their real and imaginary parts."""
        report = replace(real, noise=np.hypot(real.noise[::2], real.noise[1::2]) / math.sqrt(2))
        if self._has_directions:
            return replace(
                report,
                misfit=real.misfit * math.sqrt(2),
                nodes=real.nodes // 2,
                missing_nodes=real.missing_nodes // 2,
                outliers=real.outliers[..., 0] | real.outliers[..., 1],
            )
        shares = np.reshape(real.removed_fluctuation, (-1, 2)).mean(axis=1)
        return replace(report, removed_fluctuation=tuple(shares.tolist()))


def _numbers(values: Any) -> Array:
    """The values as an array, stripped of any unit. A masked array keeps its mask."""
    data = getattr(values, "data", None)  # a DataArray may hold a quantity
    array: Array = np.asanyarray(getattr(data, "magnitude", getattr(values, "magnitude", values)))
    return array


def _normals_of_parts(normals: Array | None) -> list[Array | None]:
    """A wall with (m, n) normals becomes two, for the real and the imaginary part. One without normals stays one."""
    return [None] if normals is None else list(_of_each_part(normals.T).swapaxes(0, 1))


def _of_each_part(vectors: Array) -> Array:
    """(..., m) directions -> (..., 2, 2m): the directions that pick out Re and Im of the field's projection on each."""
    return np.kron(vectors[..., None, :], np.eye(2))


def _labels_of_each_part(labels: Any, shape: Shape) -> Array | None:
    """Splits each track or group in two, since its real and imaginary parts have separate offsets and drifts."""
    if labels is None or labels is False:
        return None
    numbers = np.unique(np.broadcast_to(labels, shape), return_inverse=True)[1].reshape(shape)
    return np.asarray(2 * numbers[..., None] + np.arange(2))


def _mirror_of_parts(kernel: Kernel, options: FitOptions) -> dict[str, list[str]]:
    names = np.array(kernel.components)
    mirrors = read_mirrors(kernel, options)
    return {kernel.coordinates[axis]: names_of_parts(names[signs < 0].tolist()) for axis, signs in mirrors}

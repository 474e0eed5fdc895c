"""Complex samples as the real ones that the fit takes, and its report in terms of the complex ones again."""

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
    except (TypeError, ValueError):  # the fit says what is wrong with them
        return False


class ComplexSamples:
    """`points`, `values` and `options` are those for the kernel's `PhasorKernel`."""

    def __init__(self, kernel: Kernel, points: Any, values: Any, options: FitOptions) -> None:
        given = np.ma.filled(_numbers(values).astype(complex), np.nan)
        parts = np.stack([given.real, given.imag], axis=-1)
        parts[np.isnan(given)] = np.nan
        # The real parts have the shapes that the user gave, so any fault in those is told in the user's terms.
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
            Wall(wall.points, None if wall.normals is None else normals)
            for wall in read_walls(kernel, walls_for(options.walls, replace(real, values=0 * real.values)))
            for normals in ([None] if wall.normals is None else _of_each_part(wall.normals.T).swapaxes(0, 1))
        ]
        if options.wrap is not None:
            raise DataError("complex values are not wrapped", Option("wrap", phrase="leave out {}"))
        self.options = replace(options, walls=walls, mirror=_mirror_of_parts(kernel, options))
        if options.directions is None:
            self.points, self.values = points, parts.reshape(*shape, -1)
            self.options = replace(self.options, noise=None if noise is None else noise.reshape(self.values.shape))
            return
        # A sample has one reading along its direction, so each part is a sample of its own, at the same place.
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
        """From that of the real components."""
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
    """Without any unit, but with any mask."""
    held = getattr(values, "data", None)  # a DataArray may hold a quantity
    array: Array = np.asanyarray(getattr(held, "magnitude", getattr(values, "magnitude", values)))
    return array


def _of_each_part(vectors: Array) -> Array:
    """(..., m) -> (..., 2, 2m): those that read the real part, and the imaginary part, of the field along them."""
    return np.kron(vectors[..., None, :], np.eye(2))


def _labels_of_each_part(labels: Any, shape: Shape) -> Array | None:
    """The two parts of a track or a group have offsets and drifts of their own."""
    if labels is None or labels is False:
        return None
    numbers = np.unique(np.broadcast_to(labels, shape), return_inverse=True)[1].reshape(shape)
    return np.asarray(2 * numbers[..., None] + np.arange(2))


def _mirror_of_parts(kernel: Kernel, options: FitOptions) -> dict[str, list[str]]:
    names = np.array(kernel.components)
    mirrors = read_mirrors(kernel, options)
    return {kernel.coordinates[axis]: names_of_parts(names[signs < 0].tolist()) for axis, signs in mirrors}

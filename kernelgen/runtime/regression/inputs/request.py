"""Everything that a fit is given, checked and gathered in one record."""

import copy
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenWarning, quoted
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.particular import Polynomial, particular_solution
from kernelgen.runtime.fields.trend import centred_frame
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import as_points, require_finite
from kernelgen.runtime.regression.inputs.determinacy import require_determined
from kernelgen.runtime.regression.inputs.mirrors import (
    Mirror,
    options_with_images,
    read_mirrors,
    walls_with_images,
    with_images,
    with_known_zeros,
)
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.options import SIDES, FitOptions
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.samples import Samples, read_samples, short_directions
from kernelgen.runtime.regression.inputs.walls.open_ends import walls_for
from kernelgen.runtime.regression.inputs.walls.wall import WallPoints, read_walls
from kernelgen.runtime.regression.inputs.wrapping import unwrapped
from kernelgen.runtime.regression.readings.places import Clock
from kernelgen.runtime.regression.readings.readings import Readings


@dataclass(frozen=True, eq=False)
class Request:
    kernel: Kernel
    samples: Samples
    walls: Sequence[WallPoints]
    region: Region
    #: The wavelength whose amplitude the fit halves, if the user has chosen it.
    smoothing: float | None
    find_outliers: bool
    #: The share by which PIV windows overlap, if it is known.
    overlap: float | None = None
    #: The particular solution for the constraints' constant terms. It has been subtracted from samples and walls.
    particular: Polynomial | None = None
    #: "around", "below", "above" or (n, d), and the currents as they were given.
    sources: str | Array = "around"
    currents: Any = None
    has_own_box: bool = False
    #: Warnings about the input itself.
    warnings: tuple[KernelgenWarning, ...] = ()
    #: The names of the spec's parameters that are to be learnt.
    estimate: tuple[str, ...] = ()
    #: The samples, the walls and the region include their images in these mirrors. That makes `images` times as many
    #: readings as were given.
    mirrors: tuple[Mirror, ...] = ()
    images: float = 1.0
    #: Whether the first axis runs round a whole sphere.
    is_global: bool = False

    def with_kernel(self, kernel: Kernel) -> "Request":
        """The request for the same spec with other parameters. The particular solution is subtracted anew."""
        region, samples, walls = self.region, self.samples, self.walls
        half, size = centred_frame(region.box)
        particular = particular_solution(kernel, region.box.origin + half, size, region.domain.periodic)
        if particular or self.particular:
            read = Readings(region.places, samples.values, samples.present, samples.directions).of
            old, new = (one(region.places.points).T if one else 0.0 for one in (self.particular, particular))
            samples = replace(samples, values=samples.values + read(np.asarray(old - new)) * samples.present)
            walls = [wall._replace(field=-particular(wall.points).T if particular else 0.0) for wall in walls]
        return replace(self, kernel=kernel, samples=samples, walls=walls, particular=particular)

    @property
    def side(self) -> int:
        """−1 for sources below the samples along the last axis, 1 for sources above them, and otherwise 0."""
        return SIDES.get(self.sources, 0) if isinstance(self.sources, str) else 0

    @property
    def is_surrounded(self) -> bool:
        return isinstance(self.sources, str) and not self.side


def read_request(
    kernel: Kernel, points: Any, values: ArrayLike, options: FitOptions, clock: Clock | None = None
) -> Request:
    """With a clock, the kernel's last coordinate is time."""
    smoothing = options.smoothing
    if smoothing is not None and not (isinstance(smoothing, numbers.Real) and 0 <= smoothing < math.inf):
        raise DataError(f"the smoothing is {quoted(smoothing)}", "give a length in the coordinates' units")
    samples = read_samples(kernel, points, values, options.directions, options.noise, options.tracks, options.groups)
    given_count, mirrors, overlap = samples.present.sum(), read_mirrors(kernel, options), options.overlap
    if overlap is not None and not (isinstance(overlap, numbers.Real) and 0 <= overlap <= 0.9):
        raise DataError(f"the overlap is {quoted(overlap)}", "give a share from 0 to 0.9, such as 0.5 for 50%")
    if overlap and not samples.places.is_regular(slice(-1 if clock else None)):
        raise DataError("only samples on a regular grid have an overlap", "give them on their axes", "leave it out")
    if options.wrap is not None:
        extent = Region(kernel, samples, [], options.box, options.period, clock, flat=True)
        samples = unwrapped(samples, options.wrap, Neighbourhood(extent, extent.metrics()[-1]))
    walls = read_walls(kernel, walls_for(options.walls, samples))
    for mirror in mirrors:
        walls, options = walls_with_images(walls, samples, mirror), options_with_images(options, samples, mirror)
        samples = with_images(samples, mirror)
    sources = _sources(kernel, options)
    are_placed = _are_placed(sources)
    box = _box_beside(sources, samples, options.box) if are_placed else options.box
    may_be_flat = are_placed or bool(mirrors and not kernel.has_potential)
    region = Region(kernel, samples, [wall.points for wall in walls], box, options.period, clock, may_be_flat)
    if not are_placed:  # otherwise the sources' positions tie the components together
        require_determined(kernel, with_known_zeros(samples, mirrors), bool(walls))
    request = Request(
        kernel=kernel,
        samples=samples,
        walls=walls,
        region=region,
        smoothing=smoothing,
        find_outliers=bool(options.outliers),
        overlap=overlap,
        sources=sources,
        currents=copy.deepcopy(options.currents),
        has_own_box=options.box is not None,
        warnings=short_directions(options.directions),
        estimate=_names(options.estimate),
        mirrors=mirrors,
        images=float(samples.present.sum() / given_count),
        is_global=options.is_global,
    )
    return request.with_kernel(kernel)


def _are_placed(sources: Any) -> bool:
    """Whether the user has said where the sources lie."""
    return not (isinstance(sources, str) and sources == "around")


def _names(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    names = [given] if isinstance(given, str) else given
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise DataError(f"estimate is {quoted(given)}", "give the names of some of the spec's parameters")
    return tuple(dict.fromkeys(names))


def _sources(kernel: Kernel, options: FitOptions) -> str | Array:
    given = options.sources
    has_any_placed = options.currents is not None or _are_placed(given)
    if kernel.has_potential and has_any_placed:
        raise DataError(
            f"{kernel.name} is fitted by its potential, and has no sources or currents to place", "leave them out"
        )
    if kernel.dispersion and has_any_placed:
        raise DataError(
            f"{kernel.name} is fitted by its exponential solutions, and has no sources or currents to place",
            "leave them out",
            Option("box", phrase="give a {} that is free of sources"),
        )
    if isinstance(given, str):
        if given not in ("around", *SIDES):
            raise DataError(f"the sources are {quoted(given)}", "give around, below, above, or their positions")
        return given
    positions = as_points(given, kernel.dimension, "sources")[0]
    require_finite(positions, "sources")
    if not len(positions):
        raise DataError("there are no sources", "give at least one")
    require_memory(100 * (len(positions) * len(kernel.components)) ** 2, f"{len(positions)} sources", "give fewer")
    return positions.copy()


def _box_beside(sources: str | Array, samples: Samples, given: Any) -> Any:
    """The given box, or else the samples' box extended by its largest width in the directions away from the sources.

    With sources at given positions, an axis along which that box is still flat gets a small thickness.
    """
    if given is not None:
        return given
    points = samples.places.points[samples.present.any(axis=0)]
    if not len(points):
        return None
    box = np.c_[points.min(axis=0), points.max(axis=0)]
    width = float(np.diff(box).max())
    if isinstance(sources, str):
        far_end = 1 if sources == "below" else 0
        box[-1, far_end] -= SIDES[sources] * width
        return box if np.diff(box).all() else None
    box[sources.max(axis=0) < box[:, 0], 1] += width
    box[sources.min(axis=0) > box[:, 1], 0] -= width
    return box + np.outer(np.diff(box) == 0, [-1, 1]) * width / 100

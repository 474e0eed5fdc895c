"""Periodic volumes that are chunked in space, projected with dask's FFT so that no task holds a whole frame."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kernelgen.common.messages import Interface
from kernelgen.common.tensors import Array, Shape, along, mesh
from kernelgen.errors import DataError
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice.spectral import SpectralBlock
from kernelgen.runtime.numerics import threads

# Slabs are no larger than this, or than the given chunks, since a task holds about ten of them.
_SLAB_BYTES = 8 << 20
# Workers can spill the results of tasks, but not the buffers of a peer-to-peer rechunk.
_RECHUNKING: dict[str, Any] = {"method": "tasks", "block_size_limit": 2 * _SLAB_BYTES}


def is_streamed(kernel: Kernel, settings: Settings, chunks: Sequence[Shape]) -> bool:
    """Whether the data are transformed slab by slab. `chunks` are those of the spatial dimensions."""
    is_periodic_spline = settings.boundary == "periodic" and settings.method == "spline"
    asks_for_more = (
        settings.refine != 1 or settings.grid or settings.derive or settings.in_time or not settings.fit.is_unused
    )
    suits_kernel = kernel.dimension == 3 and "periodic" in kernel.boundaries and not kernel.forcing
    is_chunked = any(len(sizes) > 1 for sizes in chunks)
    return is_periodic_spline and not asks_for_more and suits_kernel and is_chunked


class Volume:
    def __init__(self, kernel: Kernel, axes: Sequence[Array], shear: Array, split: bool) -> None:
        """`axes` are in the kernel's coordinates."""
        self._kernel, self._axes, self.shear, self._split = kernel, axes, shear, split
        self._grid = Grid.from_axes(axes, kernel.coordinates)
        self._steps = self._grid.spacing * [np.sign(float(axis[-1]) - float(axis[0])) for axis in axes]

    def __call__(self, frame: Any) -> tuple[list[Any], list[Any]]:
        """For a frame (nx, ny, nz, m): the output's variables, chunked like it, and the removed energy and misfit."""
        import dask.array as da

        count, shape = len(self.shear), self._grid.shape
        nodes_in_a_slab = min(_SLAB_BYTES // (8 * count), max(math.prod(frame.chunksize) // count, 1))
        share = nodes_in_a_slab / math.prod(shape)
        # An FFT needs whole axes. So y and z are transformed in slabs across x, and then x in slabs across y.
        first, second = ({0: -1, 1: -1, 2: -1, 3: -1, axis: max(int(share * shape[axis - 1]), 1)} for axis in (1, 2))
        values = da.moveaxis(frame, -1, 0).rechunk(first, **_RECHUNKING).map_blocks(self._in_mandel, dtype=float)
        spectrum = da.fft.fft(da.fft.rfftn(values, axes=(2, 3)).rechunk(second, **_RECHUNKING), axis=1)

        def on_nodes(what: str, rows: int) -> Any:
            chunks = ((rows,), *spectrum.chunks[1:])
            product = spectrum.map_blocks(self._product, what, chunks=chunks, meta=np.zeros((0,) * 4, complex))
            return da.fft.irfftn(da.fft.ifft(product, axis=1).rechunk(first, **_RECHUNKING), shape[1:], axes=(2, 3))

        field = on_nodes("field", count)
        shear = along(self.shear, 0, 4)
        results = [field / shear]
        if self._split:
            results.append(on_nodes("complement", count) / shear)
        if not self._kernel.sources:
            mean = spectrum[:, :1, :1, :1].real / math.prod(shape)
            potential = on_nodes("potential", self._kernel.parts.constrained.from_potential.shape[1])
            results.append(
                da.map_blocks(self._with_trend, potential, mean.ravel().to_delayed()[0], meta=potential._meta)
            )
        variables = [one.rechunk(frame.chunks[:-1], **_RECHUNKING) for result in results for one in result]
        lost = ((values - field) ** 2).mean() * count
        total = (values**2).mean() * count
        return [*variables, da.zeros(shape, chunks=frame.chunks[:-1])], [lost / da.maximum(total, 1e-300), lost**0.5]

    def _in_mandel(self, slab: Array) -> Array:
        return np.asarray(np.where(np.isfinite(slab), slab, 0) * along(self.shear, 0, 4))

    def _product(self, spectrum: Array, what: str, block_info: Any) -> Array:
        """One block of the spectrum of the "field", the "complement" or the "potential", from that of the samples."""
        places, parts = block_info[0]["array-location"][1:], self._kernel.parts
        cycles = [
            k[start:stop] for k, (start, stop) in zip(fourier.wave_numbers(self._grid.shape), places, strict=True)
        ]
        block = SpectralBlock(self._kernel, self._grid.shape, self._steps, cycles)
        with threads.limit(1):
            if what == "potential":
                return block.potential(parts.constrained, spectrum)
            field = block.field(parts.constrained, spectrum)
            return field if what == "field" else block.field(parts.complement, spectrum - field)

    def _with_trend(self, potential: Array, mean: Array, block_info: Any) -> Array:
        """A block of the potential, plus the potential of the mean field, which is not periodic."""
        part, places = self._kernel.parts.constrained, block_info[0]["array-location"][1:]
        points = mesh(
            [np.asarray(axis[start:stop], float) for axis, (start, stop) in zip(self._axes, places, strict=True)]
        )
        trend = Trend(self._grid, np.outer(part.free_constants() @ mean, np.eye(4)[0]))
        return np.asarray(
            potential + trend.potential(part.from_potential, points.reshape(-1, 3)).T.reshape(potential.shape)
        )


def streamed(volume: Volume, data: Any, whole_frame: Callable[[Array], tuple[Array, Array]] | None) -> tuple[Any, Any]:
    """The results for data (*frames, nx, ny, nz, m), as (*frames, variables, nx, ny, nz) and (*frames, statistics).

    Gaps can be filled only in a whole frame, so a frame with gaps goes to `whole_frame`. If that is None, because a
    frame does not fit in memory, gaps are refused.
    """
    import dask
    import dask.array as da

    if data.ndim > 4:
        values, statistics = zip(*(streamed(volume, frame, whole_frame) for frame in data), strict=True)
        return da.stack(values), da.stack(statistics)
    if whole_frame is None:
        variables, shares = volume(data.map_blocks(_without_gaps, meta=data._meta))
        return da.stack(variables), da.stack(shares)
    gappy = dask.delayed((~da.isfinite(data)).any())
    blocks = data.to_delayed(optimize_graph=False)
    needed = np.frompyfunc(lambda block: dask.delayed(_block_if_wanted)(block, gappy), 1, 1)(blocks).tolist()
    gathered = dask.delayed(_gathered)(whole_frame, needed, gappy)
    first, second = (
        da.map_blocks(_block_or_gathered, part, gathered, index, meta=part._meta)
        for index, part in enumerate(map(da.stack, volume(data)))
    )
    return first, second


def _without_gaps(block: Array) -> Array:
    if not np.isfinite(block).all():
        raise DataError(
            "the volume has missing values, and is too large to fill them in one piece", "fill them first"
        ).worded_for(Interface.DATASET)
    return block


def _block_if_wanted(block: Array, wanted: bool) -> Array | None:
    return block if wanted else None


def _gathered(whole_frame: Callable[[Array], tuple[Array, Array]], blocks: list[Any], wanted: bool) -> Any:
    return whole_frame(np.block(blocks)) if wanted else None


def _block_or_gathered(block: Array, gathered: Any, index: int, block_info: Any) -> Array:
    """The block, or the same part of the whole frame's result if the frame had gaps and was gathered."""
    if gathered is None:
        return block
    return np.asarray(gathered[index][*itertools.starmap(slice, block_info[0]["array-location"])])

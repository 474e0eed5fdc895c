"""The public functions on xarray Datasets."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.choices import DEFAULT_METHOD
from kernelgen.jobs.datasets.frames import worded_for_datasets
from kernelgen.jobs.datasets.mapping import mapped
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.loader import KernelLike
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.samples import Wall

if TYPE_CHECKING:
    from xarray import Dataset


def apply_dataset(
    kernel: KernelLike,
    dataset: "Dataset",
    *,
    dims: Sequence[str] | None = None,
    components: Sequence[str] | None = None,
    boundary: str = "open",
    method: str = DEFAULT_METHOD,
    refine: int = 1,
    shear: str = "mandel",
    workers: int | None = None,
    gaps: str = "fill",
    noise: ArrayLike | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    walls: Sequence[Wall] | str = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    error_bars: bool = False,
    derive: Sequence[str] = (),
    in_time: bool = False,
    times: ArrayLike | None = None,
    time_step: float | None = None,
    density: float | None = None,
    viscosity: float = 0.0,
    sources: str | ArrayLike = "around",
    currents: Any = None,
) -> "Dataset":
    """Replace a Dataset's vector field by its constrained fit, frame by frame.

    Dask-backed data stay lazy, with one task for each frame. A periodic volume that is chunked in space stays so.

    Args:
        kernel: A built-in name, a Spec or its YAML path, a Kernel, or a generated module.
        dataset: With one variable for each component. Every dimension that is not in `dims` is mapped over.
        dims: The spatial dimensions, in x, y, z order. By default they are found by name.
        components: The variables, in the spec's order. By default they are found by name.
        boundary: As for `QuasiInterpolant`.
        method: "spline" or "sum" as for `QuasiInterpolant`, or "fit". By default the fit is used where
            those two cannot be, as on a stretched grid.
        refine: The result's grid is this many times finer.
        shear: "mandel", "tensor" or "engineering": a shear component is √2, 1 or 2 times the tensor's entry.
        workers: The most threads or processes to use. By default, every core.
        gaps: "blank" gives NaN two or more cells from any sample, where "fill" continues the field.
        noise: As for `fit`, like `smoothing`, `outliers`, `box`, `period` and `overlap`. Only the fit takes these.
        walls: As for `fit`, or "missing" to take masked regions as solid.
        error_bars: With the fit, add its standard errors as NAME_std.
        derive: Any of "vorticity", "divergence", "jacobian", "acceleration", "pressure" and "q", to be added.
        in_time: Fit the series as one, as `fit` does with `times`. Dask then has a task for each window too.
        times: Give the series at these times instead of its own.
        time_step: The time between frames that are only numbered, in the velocity's unit.
        density: For the pressure, like the dynamic `viscosity`. By default 1.
        sources: As for `fit`, like `currents`.
    """
    return _run_on_dataset(locals(), split=False)


def decompose_dataset(
    kernel: KernelLike,
    dataset: "Dataset",
    *,
    dims: Sequence[str] | None = None,
    components: Sequence[str] | None = None,
    boundary: str = "open",
    method: str = DEFAULT_METHOD,
    refine: int = 1,
    shear: str = "mandel",
    workers: int | None = None,
    gaps: str = "fill",
    noise: ArrayLike | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    walls: Sequence[Wall] | str = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    error_bars: bool = False,
    derive: Sequence[str] = (),
    in_time: bool = False,
    times: ArrayLike | None = None,
    time_step: float | None = None,
    density: float | None = None,
    viscosity: float = 0.0,
    sources: str | ArrayLike = "around",
    currents: Any = None,
) -> "Dataset":
    """As `apply_dataset`, with a variable NAME_complement beside each component."""
    return _run_on_dataset(locals(), split=True)


def _run_on_dataset(arguments: Mapping[str, Any], split: bool) -> "Dataset":
    derive = arguments["derive"]
    with worded_for_datasets():
        settings = Settings(
            split=split,
            times=None if arguments["times"] is None else np.asarray(arguments["times"]),
            **{name: arguments[name] for name in ("in_time", "time_step", "density", "viscosity")},
            derive=[derive] if isinstance(derive, str) else derive,
            **{
                name: arguments[name]
                for name in ("boundary", "method", "refine", "shear", "workers", "gaps", "error_bars")
            },
        )
        options = FitOptions(
            **{
                name: arguments[name]
                for name in ("noise", "smoothing", "outliers", "box", "period", "overlap", "sources", "currents")
            }
        )
        settings = settings.with_fit(options, arguments["walls"])
        return mapped(arguments["kernel"], arguments["dataset"], arguments["dims"], arguments["components"], settings)

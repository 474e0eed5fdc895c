"""The picture that --plot draws: input, result and what was removed."""

from pathlib import Path
from typing import Any

import numpy as np

from kernelgen import pictures
from kernelgen.cli.terminal import printable
from kernelgen.common import extras
from kernelgen.common.atomic import replacing
from kernelgen.common.tensors import Array
from kernelgen.delivery.time_pictures import Readings, figure_in_time
from kernelgen.errors import KernelgenError
from kernelgen.io.model import FieldData
from kernelgen.jobs.geometry.spacetime import units_on_chart
from kernelgen.jobs.job import Job, Result
from kernelgen.labels import Labels

_FORMATS = (".png", ".pdf", ".svg", ".jpg")


def check_output(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise KernelgenError(f"{path}: unknown picture format", f"end the name with one of {', '.join(_FORMATS)}")
    extras.require("matplotlib", "plot", "--plot")


def draw(path: Path, job: Job, source: FieldData, samples: Array, outcome: Result) -> None:
    plot = _in_space if job.kernel.time_axis is None else _in_time
    figure = plot(job, source, samples, outcome)
    with replacing(path) as scratch:
        pictures.save(figure, scratch, path.suffix[1:].lower())


def _in_time(job: Job, source: FieldData, samples: Array, outcome: Result) -> Any:
    kernel, sampling = job.kernel, job.output.samples(samples.real)
    points, values = sampling.points.reshape(-1, kernel.dimension), sampling.values[..., : len(kernel.components)]
    readings = Readings(points, values.reshape(len(points), -1) * job.output.shear, np.ravel(outcome.outliers))  # type: ignore[arg-type]
    units = units_on_chart(kernel, job.chart, source.axes)
    names = kernel.coordinates if job.chart.geographic else [axis.variable.name for axis in source.axes]
    axes = list(map(printable, map(pictures.with_unit, names, units)))
    components = [printable(str(one)) for one in source.components[: len(kernel.components)]]
    return figure_in_time(outcome.fields[0], readings, axes, components, Labels(units).epoch)


def _in_space(job: Job, source: FieldData, samples: Array, outcome: Result) -> Any:
    kernel, result = job.kernel, np.asarray(outcome.on_samples)
    points, samples = np.split(samples, [kernel.dimension if source.scattered else 0], axis=-1)
    from_displacements = outcome.strains is not None
    unit = printable(source.components[0].unit)
    tensor = np.moveaxis(result if outcome.strains is None else outcome.strains, -1, 0)
    shown = slice(-1 if job.settings.fit.is_survey else None)  # a survey is seen from above
    picture = pictures.Picture(
        name=kernel.name,
        axes=list(points.real.T[shown]) if source.scattered else [axis.values for axis in source.axes],
        axis_labels=[printable(str(axis.variable)) for axis in source.axes],
        scattered=source.scattered,
        stretch=abs(job.chart.scale[shown]),
        samples=samples[..., : result.shape[-1]],
        result=result,
        components=[printable(str(one)) for one in source.components],
        unit=unit,
        outliers=np.asarray(outcome.outliers),
        arrows=from_displacements or (not kernel.shear and result.shape[-1] >= kernel.dimension),
        errors=outcome.std_on_samples,
        entries=dict(zip(kernel.components, tensor, strict=True)) if kernel.shear else None,
        entry_unit="" if from_displacements else unit,
        map=outcome.map,
        wrap=job.settings.fit.wrap,
    )
    return pictures.figure_of(picture)

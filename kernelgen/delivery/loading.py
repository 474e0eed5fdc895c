"""`load_field`, and the tables of the classes that a saved file can hold."""

import os
import warnings
from pathlib import Path
from typing import Any

from kernelgen.errors import ReadingWarning
from kernelgen.labels import Labels
from kernelgen.runtime.complex_field import ComplexField, FittedComplexField
from kernelgen.runtime.fields.exponentials.wave_sum import WaveSum
from kernelgen.runtime.fields.field import ConstrainedField, FieldSum
from kernelgen.runtime.fields.requirements import check_fill_value
from kernelgen.runtime.fields.sources.source_sum import SourceSum
from kernelgen.runtime.fields.sphere.harmonic_sum import HarmonicSum
from kernelgen.runtime.fields.splines.spline import Spline
from kernelgen.runtime.fitted import FittedField, FittedPart
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.lattice.interpolant import QuasiInterpolant
from kernelgen.runtime.lattice.lattice_sum import LatticeSum
from kernelgen.runtime.lattice.periodic_sum import PeriodicSum
from kernelgen.runtime.series.series import FittedSeries
from kernelgen.runtime.storage import archive
from kernelgen.runtime.storage.kernel_records import read_kernel
from kernelgen.runtime.storage.records import Kinds, Reader

# Each class writes and reads its own record. These tables only say which class a record belongs to.
_EVALUATORS: Kinds = {
    one.kind: one.from_record for one in (Spline, SourceSum, WaveSum, HarmonicSum, LatticeSum, PeriodicSum)
}
_FIELDS: Kinds = {
    "plain": ConstrainedField._from_record,
    "lattice": QuasiInterpolant._from_record,
    "part": FittedPart._from_record,
    "fit": FittedField._from_record,
    "sum": FieldSum._from_record,
    "complex": ComplexField._from_record,
    "complex fit": FittedComplexField._from_record,
    "pressure": Pressure._from_record,
    "series": FittedSeries._from_record,
}


def load_field(path: str | os.PathLike[str], *, fill_value: float | None = None, workers: int | None = None) -> Any:
    """Open a file that `save` wrote. It returns the real or complex field, `Pressure` or `FittedSeries` that was saved.

    Neither the spec nor its generated module is needed. The file holds only data, and nothing in it is run. If a
    command converted the data before fitting them, as from degrees to metres, a `ReadingWarning` says how.

    Args:
        path: The file, such as flow.kgf.
        fill_value: The value that the field returns at points outside its region. By default, the saved field's.
        workers: The largest number of threads to use. By default, every core.

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 9),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([x, -y])).save("flow.kgf")
        >>> kernelgen.load_field("flow.kgf")([0.3, 0.4]).round(9)
        array([ 0.3, -0.4])
    """
    field = load_quietly(Path(path), fill_value, workers)
    if field.labels.notes:
        cause = f"{path} holds the field as it was fitted, not as the data were given: {'; '.join(field.labels.notes)}"
        remedies = "allow for these differences", "use `kernelgen evaluate`"
        warnings.warn(ReadingWarning(cause, *remedies), stacklevel=2)
    return field


def load_quietly(path: Path, fill_value: float | None, workers: int | None) -> Any:
    check_fill_value(fill_value)
    record = archive.read(path)
    with archive.refusing_damage(path):
        kernels = list(map(read_kernel, record["kernels"]))
        field = Reader(kernels, _EVALUATORS, _FIELDS, fill_value, workers).field(record["field"])
        field._set_labels(_read_labels(record["labels"]))
        return field


def _read_labels(record: archive.Record) -> Labels:
    return Labels(
        coordinate_units=tuple(map(str, record["coordinate_units"])),
        component_units=tuple(map(str, record["component_units"])),
        notes=tuple(map(str, record["notes"])),
        chart=None if record["chart"] is None else dict(record["chart"]),
        data=record.get("data"),
    )

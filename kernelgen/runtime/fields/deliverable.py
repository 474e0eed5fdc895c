"""The interface through which every field, pressure and series is saved, exported and drawn."""

import os
from abc import ABC, abstractmethod
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from kernelgen.errors import KernelgenError
from kernelgen.labels import Labels
from kernelgen.runtime.fields.export import Exported, write_c
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.storage import archive
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Writer


class Deliverable(ABC):
    """Provides `save`, `export` and `plot`.

    A subclass defines `_record` and `_exported`, and its `_from_record` is listed in `delivery/loading.py`.
    """

    #: The units of the coordinates and components, if a command has read them from a file.
    labels = Labels()
    _can_save_error_bars: ClassVar[bool] = False

    def save(self, path: str | os.PathLike[str], *, error_bars: bool = False) -> None:
        """Write this object to one file, which `kernelgen.load_field` opens without the spec.

        Args:
            path: The file, such as magnet.kgf.
            error_bars: Whether to store 64 posterior draws of a fit and of its complement too. The loaded field then
                has `std`, accurate to about 10%. Each draw takes about as much room as the field itself.
        """
        if error_bars and not self._can_save_error_bars:
            raise KernelgenError(
                f"{self!r} has no error bars of its own to save",
                "save it without them",
                "save the fit that it came from, whose file also keeps the error bars of its complement",
            )
        writer = Writer(error_bars)
        with threads.limit(getattr(self, "workers", None)):
            record = self._record(writer)
        labels = dict(vars(self.labels))
        if self.labels.data is None:
            del labels["data"]
        else:  # a reader of format 1 would ignore the solid bodies and the map
            writer.needs(2)
        archive.write(Path(path), {"labels": labels, "field": record, "kernels": writer.kernels}, writer.version)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the field as C99 source code that needs only the maths library.

        The path magnet.c gives magnet.c and magnet.h, with the functions magnet_value, magnet_values and
        magnet_jacobian, and with magnet_potential and magnet_potential_jacobian if the field has a potential. A series
        is exported one moment at a time, as `series.at(t)`, and a field from method="sum" cannot be exported.
        """
        write_c(self._exported(), Path(path))

    def plot(self) -> Any:
        """A matplotlib figure of the samples, the field and their difference.

        A field that has no samples, such as a loaded field or a sum, is drawn alone. For a series, plot `series.at(t)`.
        """
        # The plotting module imports the fields, so it can be imported only here.
        return import_module("kernelgen.delivery.plotting").figure_of(self)

    def _set_labels(self, labels: Labels) -> None:
        self.labels = labels

    @abstractmethod
    def _record(self, writer: Writer) -> Record:
        """This object's entry in a saved file, as docs/field_format.md describes it."""

    @abstractmethod
    def _exported(self) -> Exported:
        """The solutions that the exported C code adds up, and what its header says about them."""

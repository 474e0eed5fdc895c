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
    """A subclass gives `_record` and `_exported`. Its `_from_record` is listed in `delivery/loading.py`."""

    #: The units of the coordinates and components, if a command has read them from a file.
    labels = Labels()
    _can_save_error_bars: ClassVar[bool] = False

    def save(self, path: str | os.PathLike[str], *, error_bars: bool = False) -> None:
        """Write it to one file, such as magnet.kgf, which `kernelgen.load_field` opens without the spec.

        With `error_bars`, a fit's file also holds 64 draws from the posterior. They give `std` to about 10%, and make
        the file 64 times larger.
        """
        if error_bars and not self._can_save_error_bars:
            raise KernelgenError(
                f"{self!r} has no error bars of its own to save",
                "save it without them",
                "save the fit that it came from, which keeps its complement's too",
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
        """Write C99 for the values and the Jacobian: magnet.c and magnet.h, with magnet_value and magnet_jacobian."""
        write_c(self._exported(), Path(path))

    def plot(self) -> Any:
        """A matplotlib figure of the samples, the field and what was removed, or of the field if it has no samples."""
        # The pictures lie in a higher layer than the fields, so they are looked up at the call.
        return import_module("kernelgen.delivery.plotting").figure_of(self)

    def _set_labels(self, labels: Labels) -> None:
        self.labels = labels

    @abstractmethod
    def _record(self, writer: Writer) -> Record:
        """Its entry in a saved file, as docs/field_format.md describes it."""

    @abstractmethod
    def _exported(self) -> Exported:
        """The solutions that its C code adds up, and what the header says of them."""

"""The errors and warnings that a user can meet."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

from kernelgen.common.messages import Interface, Message, Note, Remedy


class _Explained(Exception):
    """An exception that keeps its cause and remedies as data, in `message`."""

    def __init__(self, cause: str = "", *remedies: Remedy) -> None:
        self.message = Message(cause, remedies)
        super().__init__(self.message.worded(Interface.PYTHON))
        self.interface = Interface.PYTHON

    def about(self, subject: object) -> Self:
        """A copy whose message starts with the file or frame that it concerns."""
        return self._restated(self.message.about(subject), self.interface)

    def worded_for(self, interface: Interface) -> Self:
        """A copy whose remedies are spelled as the options of that interface."""
        return self._restated(self.message, interface)

    def _restated(self, message: Message, interface: Interface) -> Self:
        restated = type(self)(message.worded(interface))
        restated.message, restated.interface = message, interface
        return restated


class KernelgenError(_Explained, ValueError):
    """Bad input. The message gives the cause and the remedy."""


class SpecError(KernelgenError):
    """A spec is malformed, past a limit, or describes constraints that have no kernel."""


class DataError(KernelgenError):
    """Samples, points or a data file cannot be used as given."""


class KernelgenWarning(_Explained, UserWarning):
    """A result is valid but may not be what was wanted, or will be slow to come."""


class MisfitWarning(KernelgenWarning):
    """The fit differs from the data by more than noise explains."""

    #: The names of two coordinates, if the data would obey the constraints with those two array axes swapped.
    transposed: tuple[str, str] | None = None


class ConvergenceWarning(KernelgenWarning):
    """A solve stopped before it had converged."""


class ReadingWarning(KernelgenWarning):
    """A file or Dataset may not mean what it was taken to mean."""


class SlowWarning(KernelgenWarning):
    """A step will take minutes."""


def quoted(value: object, width: int = 60) -> str:
    """A user's value as it appears in a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def reading_warnings(notes: Iterable[Note]) -> list[ReadingWarning]:
    """A warning for each note whose guess may well be wrong."""
    found = []
    for note in notes:
        if note.doubtful:
            remedies = [replace(note.override, phrase="decide with {}")] if note.override else []
            found.append(ReadingWarning(note.text, *remedies))
    return found

"""Errors, warnings and notes as data, so that each is worded for the interface through which it reaches a user."""

import shlex
from dataclasses import dataclass, replace
from enum import Enum

_LONGEST_TEXT = 1000


class Interface(Enum):
    PYTHON = "Python"
    DATASET = "xarray"
    COMMAND = "command line"


# The options that each Python interface has, with their keywords. None means that the keyword is the option's own name.
# The commands have every option but `box`.
_FIT_OPTIONS = ("box", "convention", "estimate", "groups", "mirror", "noise", "period", "smoothing", "walls", "wrap")
_SHARED = (*_FIT_OPTIONS, "boundary", "method", "refine", "workers")
_KEYWORDS: dict[Interface, dict[str, str | None]] = {
    Interface.PYTHON: dict.fromkeys((*_SHARED, "ell", "fill_value", "tracks", "sources", "currents")),
    Interface.DATASET: {
        **dict.fromkeys((*_SHARED, "derive", "gaps", "shear", "in_time", "times", "time_step")),
        **dict.fromkeys(("viscosity", "units", "coordinates", "direction", "grid", "height", "along")),
        "columns": "dims= and components=",
    },
}


@dataclass(frozen=True)
class Option:
    """A remedy that is an option: `phrase`, with the option and its value in place of {}."""

    name: str
    value: object = None
    phrase: str = "give {}"

    def spelled(self, interface: Interface) -> str | None:
        """The option as a user of that interface writes it, or None if the interface has no such option."""
        if interface is Interface.COMMAND:
            if self.name == "box":
                return None
            flag = f"--{self.name.replace('_', '-')}"
            return flag if self.value is None or self.value is True else f"{flag} {shlex.quote(str(self.value))}"
        if interface is Interface.PYTHON and (self.name, self.value) == ("method", "fit"):
            return "kernelgen.fit"
        if self.name not in _KEYWORDS[interface]:
            return None
        if keyword := _KEYWORDS[interface][self.name]:
            return keyword
        if self.value is None:
            return f"{self.name}="
        return f'{self.name}="{self.value}"' if isinstance(self.value, str) else f"{self.name}={self.value}"


Remedy = str | Option


@dataclass(frozen=True)
class Message:
    """What is wrong, and the remedies. A remedy that the interface does not offer is left out."""

    cause: str
    remedies: tuple[Remedy, ...] = ()

    def worded(self, interface: Interface) -> str:
        remedies = []
        for remedy in self.remedies:
            if isinstance(remedy, str):
                remedies.append(remedy)
            elif option := remedy.spelled(interface):
                remedies.append(remedy.phrase.format(option))
        return "; ".join(_shortened(part) for part in (self.cause, ", or ".join(remedies)) if part)

    def about(self, subject: object) -> "Message":
        return replace(self, cause=f"{subject}: {self.cause}")


@dataclass(frozen=True)
class Note:
    """A guess or a step that was taken, and the option that overrides it."""

    text: str
    override: Option | None = None
    #: Whether the guess may well be wrong. If so, it is also given as a warning.
    doubtful: bool = False

    def worded(self, interface: Interface) -> str:
        option = self.override and self.override.spelled(interface)
        return _shortened(self.text) + (f" (override: {option})" if option else "")


def _shortened(text: str) -> str:
    """Cut the middle out of a long text, since a message may quote any number of names from a file."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]} … {text[-half:]}"

"""Errors, warnings and notes as data, so that each is worded for the interface through which it reaches a user."""

import shlex
from dataclasses import dataclass, replace
from enum import Enum

_LONGEST_TEXT = 1000


class Interface(Enum):
    PYTHON = "Python"
    DATASET = "xarray"
    COMMAND = "command line"


# The keywords of Python's functions, by option. None means the same name. The commands have every option but the box.
_OF_THE_FIT = ("box", "convention", "estimate", "groups", "mirror", "noise", "period", "smoothing", "walls", "wrap")
_SHARED = (*_OF_THE_FIT, "boundary", "method", "refine", "workers")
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
        """None if the interface has no such option."""
        if interface is Interface.COMMAND:
            if self.name == "box":
                return None
            flag = f"--{self.name.replace('_', '-')}"
            return flag if self.value is None or self.value is True else f"{flag} {shlex.quote(str(self.value))}"
        if interface is Interface.PYTHON and (self.name, self.value) == ("method", "fit"):
            return "kernelgen.fit"
        if self.name not in _KEYWORDS[interface]:
            return None
        value = "" if self.value is None else f'"{self.value}"' if isinstance(self.value, str) else self.value
        return _KEYWORDS[interface][self.name] or f"{self.name}={value}"


Remedy = str | Option


@dataclass(frozen=True)
class Message:
    """What is wrong, and the ways out. A way that the interface lacks is left unsaid."""

    cause: str
    remedies: tuple[Remedy, ...] = ()

    def worded(self, interface: Interface) -> str:
        ways = [
            way if isinstance(way, str) else way.phrase.format(way.spelled(interface))
            for way in self.remedies
            if isinstance(way, str) or way.spelled(interface)
        ]
        return "; ".join(_shortened(part) for part in (self.cause, ", or ".join(ways)) if part)

    def about(self, subject: object) -> "Message":
        return replace(self, cause=f"{subject}: {self.cause}")


@dataclass(frozen=True)
class Note:
    """A guess or a step that was taken, and the option that overrides it."""

    text: str
    override: Option | None = None
    #: Whether it may well be wrong, and so is also given as a warning.
    doubtful: bool = False

    def worded(self, interface: Interface) -> str:
        option = self.override and self.override.spelled(interface)
        return _shortened(self.text) + (f" (override: {option})" if option else "")


def _shortened(text: str) -> str:
    """A file can hold names of any number and length."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]} … {text[-half:]}"

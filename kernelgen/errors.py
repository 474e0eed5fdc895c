"""The errors and the warning that a user can meet."""


class KernelgenError(ValueError):
    """Bad input. The message gives the cause and the remedy."""


class SpecError(KernelgenError):
    """A spec is malformed, past a limit, or describes constraints that have no kernel."""


class DataError(KernelgenError):
    """Samples, points or a data file cannot be used as given."""


class KernelgenWarning(UserWarning):
    """A result is valid but may not be what was wanted, or will be slow to come."""


def quoted(value: object, width: int = 60) -> str:
    """A user's value as it appears in a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."

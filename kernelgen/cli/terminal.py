"""Text on its way to a terminal."""


def printable(text: str) -> str:
    """The text with "?" for each control character, so that a name from a file cannot send codes to the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)

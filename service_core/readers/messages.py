"""Put users' text into messages without letting it flood or steer a terminal."""

from collections.abc import Iterable
from itertools import islice

_SHOWN_CHARACTERS = 60


def printable(text: str) -> str:
    """Spell out control characters, such as colour codes and line ends."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shorten(text: str) -> str:
    return text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 3] + "..."


def quote(text: str) -> str:
    return repr(shorten(text))


def a_few(texts: Iterable[object], limit: int = 4) -> str:
    first = [quote(str(text)) for text in islice(texts, limit + 1)]
    return ", ".join(first[:limit]) + (" and more" if len(first) > limit else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def first_line(error: Exception) -> str:
    """Return a library's own account of a failure, cut to fit inside one of ours."""
    return printable(str(error).strip().partition("\n")[0][:160]).rstrip(".") or type(error).__name__

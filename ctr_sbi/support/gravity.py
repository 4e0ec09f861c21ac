"""How grave a warning is, and the verdict that a result's warnings add up to."""

from collections.abc import Iterable

USABLE, CAUTION, DO_NOT_QUOTE = "usable", "use with caution", "do not quote"


class Grave(str):
    """A warning that makes the numbers unfit to quote. To everyone else it is plain text."""


def reworded(warning: str, text: str) -> str:
    return Grave(text) if isinstance(warning, Grave) else text


def gravest_first(warnings: Iterable[str]) -> list[str]:
    return sorted(warnings, key=lambda text: not isinstance(text, Grave))


def verdict_of(warnings: Iterable[str]) -> str:
    kinds = {isinstance(text, Grave) for text in warnings}
    return DO_NOT_QUOTE if True in kinds else CAUTION if kinds else USABLE

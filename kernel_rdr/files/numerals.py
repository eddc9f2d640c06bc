"""Numbers as they are written: with a decimal comma, in groups, in brackets, with a currency."""

import re
from collections.abc import Iterable

PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?", re.I | re.ASCII)
#: Whatever might be a number, in any spelling.
NUMERAL = re.compile(r"\W*\d[\d\W]*(e[-+]?\d+)?", re.IGNORECASE)

_CHARACTERS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # Full-width forms.
    **dict.fromkeys(map(ord, "\u2212\u2012\u2013"), ord("-")),
    **dict.fromkeys(map(ord, "\xa0\u2009\u202f\u2019'"), ord(" ")),
}
_CURRENCY = re.compile(r"\s*[$€£¥₹]\s*")
_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d\d)*[{group}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.I | re.ASCII,
    )
    for mark, group in ((".", ", "), (",", ". "))
}


def bare(text: str) -> str:
    """With a leading sign, ASCII characters and no currency."""
    text, priced = _CURRENCY.subn("", text.translate(_CHARACTERS).strip(), count=1)
    if priced and text == "-":  # The zero of Excel's accounting format.
        return "0"
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def currencies(texts: Iterable[str]) -> list[str]:
    return sorted({sign.strip() for sign in _CURRENCY.findall("".join(texts))})


def marks(numeral: str) -> frozenset[str]:
    """The decimal marks under which a bare text is a number. `1,234` is one under either."""
    found = frozenset(mark for mark, rule in _BY_DECIMAL_MARK.items() if rule.fullmatch(numeral))
    return found or frozenset(".," if PLAIN.fullmatch(numeral) else "")


def plain(numeral: str, mark: str) -> str:
    """A bare text as Python reads it."""
    return numeral.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")


def shown_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some of these cells can only have."""
    found = {marks(bare(c)) for c in cells if isinstance(c, str) and ("." in c or "," in c)}
    return {mark for mark in ".," if frozenset(mark) in found}


def looks_grouped(numerals: Iterable[str]) -> bool:
    """`950` beside `45.000`: a writer of decimals would pad both, or neither."""
    numerals = list(numerals)
    return any("." not in x for x in numerals) and any(re.search(r"\.\d\d0$", x) for x in numerals)

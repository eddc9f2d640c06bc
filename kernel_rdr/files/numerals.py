"""Numbers as they are written: with a decimal comma, in groups, in brackets, with a currency."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernel_rdr.arrays import Array
from kernel_rdr.files.strings import TEXT, mapped, matching

PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?", re.I | re.ASCII)
#: Whatever might be a number, in any spelling.
NUMERAL = re.compile(r"\W*\d[\d\W]*(e[-+]?\d+)?", re.IGNORECASE)
CURRENCIES = "$€£¥₹"
_CHARACTERS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # Full-width forms.
    **dict.fromkeys(map(ord, "\u2212\u2012\u2013"), ord("-")),
    **dict.fromkeys(map(ord, "\xa0\u2009\u202f\u2019'"), ord(" ")),
}
_BY_DECIMAL_MARK = {
    mark: rf"(?i)^[-+]?(((\d+|[1-9]\d{{0,2}}(([{group}]\d\d)*[{group}]\d{{3}})+)([{mark}]\d*)?"
    rf"|[{mark}]\d+)(e[-+]?\d+)?|inf(inity)?)$"
    for mark, group in ((".", ", "), (",", ". "))
}


def bare(texts: pa.Array) -> pa.Array:
    """With a leading sign, ASCII characters and no currency."""

    def one(text: str) -> str:
        text, priced = re.subn(rf"\s*[{CURRENCIES}]\s*", "", text.translate(_CHARACTERS), count=1)
        if (text := text.strip()) == "-" and priced:  # The zero of Excel's accounting format.
            return "0"
        if text.startswith("(") and text.endswith(")"):
            return "-" + text[1:-1].strip()
        return "-" + text[:-1] if text.endswith("-") else text

    return mapped(one, texts, matching(texts, r"[^ -~]|[$(']|^ |[- ]$"))


def fits(numerals: pa.Array) -> dict[str, Array]:
    """By decimal mark, which bare texts are numbers under it. `1,234` is one under either."""
    return {mark: matching(numerals, rule) for mark, rule in _BY_DECIMAL_MARK.items()}


def plain(numerals: pa.Array, mark: str) -> pa.Array:
    """Bare texts as a program writes them."""
    ungrouped = pc.replace_substring_regex(numerals, "[ ,]" if mark == "." else "[ .]", "")
    return pc.replace_substring(ungrouped, ",", ".")


def shown_marks(cells: list[str]) -> set[str]:
    """The decimal marks that some of these cells can only have."""
    under = fits(bare(pa.array([cell for cell in cells if "." in cell or "," in cell], TEXT)))
    return {mark for mark, other in (".,", ",.") if (under[mark] & ~under[other]).any()}


def narrowed(numbers: Array) -> Array:
    """As integers, if they all are whole."""
    whole = len(numbers) and numbers[0].is_integer() and (numbers.round() == numbers).all()
    return numbers.astype(np.int64) if whole and np.abs(numbers).max() < 2**53 else numbers

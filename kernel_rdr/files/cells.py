"""A column of cells as numbers, booleans, dates or labels."""

from collections import Counter
from collections.abc import Iterable, Iterator
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, argument, count, listing, message_of
from kernel_rdr.files import numerals
from kernel_rdr.files.bulk import REPEATING, Contents
from kernel_rdr.files.spelling import DAMAGED, STORED, Request, folded, trimmed
from kernel_rdr.files.strings import among, in_parts, mapped, matching, selected
from kernel_rdr.tables.columns import has_strays

_DASHES = ["-", "--", "\u2013", "\u2014"]
#: Missing in any column. The codes are Stata's and those of a spreadsheet's errors.
GAPS = ["", ".", "?", "na", "n/a", "n.a", "nan", "null", "<na>", "\\n", *_DASHES]
GAPS += ["." + letter for letter in ascii_lowercase + "_"]
GAPS += ["#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"]
#: Missing among numbers, but a level among labels.
_NUMBER_GAPS = r"^(none|nil|missing|unknown|n\.d|nd|-nan|\.+)$"
#: What trimming or folding may change, beyond the case; and what may be a number or a boolean.
_UNTIDY, _NO_WORD = r"[^ -~]|^ |  |[ .]$", r"^[^a-df-z:]*$|^\W*(inf|infinity|true|false)\W*$"


def judged(contents: Contents, request: Request) -> Iterator[tuple[Any, Any]]:
    """Each column with a type. Plain labels, such as identifiers, need no look at their cells."""
    texts = {name: x for name, x in contents.columns.items() if isinstance(x, pa.ChunkedArray)}
    hopeful = _plain_labels({name: texts[name][:20] for name in texts if not request.gaps(name)})
    plain = _plain_labels({name: texts[name] for name in hopeful - {*request.verbatim}})
    for name, column in contents.columns.items():
        if name in texts:
            column = (
                column.to_pandas() if name in plain else _Cells(name, contents, request).typed()
            )
        yield name, column


def _plain_labels(columns: dict[Any, pa.ChunkedArray]) -> set[Any]:
    """Those with only tidy words, in one style of case. All columns are searched as one."""
    if not (parts := [part for column in columns.values() for part in column.chunks]):
        return set()
    cells = pa.concat_arrays(parts)

    def by_style(part: slice) -> list[Array]:
        keys = pc.ascii_lower(own := cells[part])
        words = ~(matching(keys, f"{_UNTIDY}|{_NO_WORD}") | among(keys, GAPS))
        return [words & pc.equal(own, x) for x in (keys, pc.ascii_upper(own), pc.ascii_title(own))]

    fits = np.hstack(in_parts(by_style, len(cells), 2**17)).reshape(3, len(columns), -1)
    return {name for at, name in enumerate(columns) if fits[:, at].all(axis=1).any()}


def _merged(spellings: pd.Series) -> list[list[str]]:
    """The sets of different spellings that share a number, which is the index."""
    return [sorted(own) for own in spellings.groupby(level=0).unique() if len(own) > 1]


class _Cells:
    """Each distinct cell is judged once. `_codes` says which of them each row has."""

    def __init__(self, name: Any, contents: Contents, request: Request) -> None:
        self._name, self._contents, self._request = name, contents, request
        encoded = contents.columns[name].combine_chunks().dictionary_encode()
        self._codes, self._cells = encoded.indices.to_numpy(), encoded.dictionary
        untidy = matching(self._cells, _UNTIDY)
        self._texts = mapped(trimmed, self._cells, untidy)
        self._keys = mapped(folded, pc.ascii_lower(self._cells), untidy)
        self._declared = among(self._keys, map(folded, request.gaps(name)))
        self._categorical = name in request.categorical
        self._present = ~(self._declared | among(self._keys, GAPS))

    def typed(self) -> Any:
        """A column that cannot be read stops only a caller who asked for it."""
        if self._name in self._request.verbatim:
            return self._spread(self._texts, ~among(self._texts, [""])).astype("category")
        codes = selected(self._keys, self._declared).to_pylist()
        self._request.matched |= {(self._name, code) for code in codes}
        try:
            values = None if self._name in self._contents.labels else self._values()
        except InputError as doubt:
            if self._request.columns is not None:
                raise
            values = None
            self._request.notes.append(message_of(doubt) + " It is left as text.")
        return self._labels() if values is None else values

    def _values(self) -> Any:
        """Booleans, dates or numbers, if all cells are such."""
        if (damaged := matching(self._cells, DAMAGED)).any():
            raise InputError(
                f"{self._place(damaged)} has a byte that is not valid in the file's encoding. "
                "Retype it, or name the right encoding with " + argument("encoding") + "."
            )
        if not (kept := self._present & ~matching(self._keys, _NUMBER_GAPS)).any():
            return None if self._present.any() else np.full(len(self._codes), np.nan)
        if among(self._keys, ["true", "false"])[kept].all():
            flags = self._spread(pc.equal(self._keys, "true"), kept)
            return flags.astype("boolean" if flags.hasnans else bool)
        if matching(self._cells, STORED + r"\d+-\d+-")[kept].all():
            return pd.to_datetime(self._spread(self._texts, kept), format="ISO8601")
        return self._numbers(kept) if matching(self._keys, r"\d|inf")[kept].any() else None

    def _labels(self) -> pd.Series:
        """Spellings that fold alike become the commonest of them."""
        texts, levels = self._texts, self._present | self._levels_among_gaps()
        # With one key, the case is all that the column says, as in the genotypes AA, Aa and aa.
        if len(selected(self._keys, levels).unique()) in (1, levels.sum()):
            return self._spread(texts, levels)
        groups: dict[str, Counter[str]] = {}
        keys, uses = self._keys.to_pylist(), np.bincount(self._codes)
        for key, text, n in zip(keys, texts.to_pylist(), uses * levels, strict=True):
            groups.setdefault(key, Counter())[text] += n
        self._note_merged(+spellings for spellings in groups.values())
        return self._spread(pa.array([groups[key].most_common(1)[0][0] for key in keys]), levels)

    def _levels_among_gaps(self) -> Array:
        """`-` is a level beside `+`. A word such as `null` stays missing, but is noted."""
        texts, gaps = self._texts, ~self._present & ~self._declared
        if not gaps.any():
            return gaps
        levels = gaps & among(texts, _DASHES) & matching(texts, r"\+")[self._present].any()
        countries = matching(texts, "^[A-Z]{2}$")[self._present].all()  # Then NA may be Namibia.
        usual = matching(texts, "^$|^[.#?]" if countries else "^$|^[.#?]|^NA$")
        self._note_missing(gaps & ~levels & ~usual, "If it is a level like the others,")
        return levels

    def _numbers(self, kept: Array) -> Array | None:
        written, name = selected(self._texts, kept), self._name
        signs = [sign for sign in numerals.CURRENCIES if matching(written, f"[{sign}]").any()]
        # With a whole number, `50-` is the start of a range, and `(1)` beside `(2)` a label.
        if matching(written, r"^\d+ ?-$").any() or matching(written, r"^\(\d+\)$").all():
            return None
        flags = matching(self._cells, STORED + "(True|False)")  # Among numbers, they are 1 and 0.
        texts = mapped(lambda flag: str(int(flag == "True")), numerals.bare(self._texts), flags)
        texts = pc.if_else(kept, texts, "0")
        fits, stored = numerals.fits(texts), matching(self._cells, STORED)
        if (words := ~fits["."] & ~fits[","]).any():
            rows = words[self._codes].sum()
            stray = has_strays(kept.sum() - words.sum(), words.sum(), rows, len(self._codes))
            if not stray or self._categorical:
                return None
            raise InputError(
                f"column {name!r} holds numbers, except for {self._listing(words, 3)} in "
                f"{count(rows, 'row')}, first in {self._place(words)}. Correct that, list it in "
                + argument("na_values")
                + " if it means missing, or list the column in "
                + argument("categorical")
                + " if these are labels."
            )
        if len(signs) > 1:
            raise InputError(
                f"column {name!r} mixes the currencies {listing(signs)}. Convert it to one."
            )
        if (mark := self._decimal_mark(texts, kept & ~stored, fits)) is None:
            return None
        plain = pc.if_else(stored, texts, numerals.plain(texts, mark))
        numbers = np.where(kept, plain.cast(pa.float64()), np.nan)
        if (np.abs(numbers) >= 2**53).any() and not (stored | matching(plain, "(?i)[.ei]")).any():
            return None  # Long identifiers, which floats would merge.
        if (np.isinf(numbers) & ~matching(plain, "(?i)inf")).any():
            return None  # An identifier such as 9999E999.
        zeros = among(self._keys, ["none", "nil"]) & ~self._declared & (np.nanmin(numbers) > 0)
        self._note_missing(zeros, "If it means zero, replace it, or")
        spelt = written.to_pandas().set_axis(numbers[kept])
        twins = spelt[spelt.index.duplicated(keep=False)]
        padded = twins[twins.str.fullmatch(r"\d+([.,]\d+)?")].str.replace("[.,]0+$", "", regex=True)
        if _merged(padded[np.abs(padded.index) >= 2**53] if self._contents.sheet else padded):
            return None  # Two identifiers: long ones, or '1.1' and '1.10' if stored as text.
        if self._categorical or not self._contents.sheet:
            self._note_merged(_merged(twins))
        # Measurements that were typed by hand may be spelt in two ways too, but they seldom repeat.
        elif len(self._cells) <= REPEATING * len(self._codes) or padded.str.match(r"0\d").any():
            self._note_merged(_merged(padded))
        return numerals.narrowed(numbers[self._codes])

    def _decimal_mark(self, texts: pa.Array, written: Array, fits: dict[str, Array]) -> str | None:
        """The one that is given, or that the column shows, or else that the whole file does."""
        given, mark, shown = self._request.decimal, self._contents.mark, self._contents.shown_marks
        misfits = {one: written & ~fits[one] for one in given or ".,"}
        allowed = "".join(one for one in misfits if not misfits[one].any())
        marked = written & matching(texts, "[.,]")
        semicolons = self._contents.sheet and self._contents.sheet.separator == ";"
        if allowed == "," and not given and "." in shown and not semicolons:
            return None  # Such as `1,2` for two answers, in a file whose decimal mark is a point.
        if not allowed:
            cause = argument("decimal", given) if given else "the decimal mark of its other numbers"
            culprits = max(misfits.values(), key=np.argmax)
            reason = "does not go with " + cause + ". Use one mark throughout"
        elif len(allowed) == 1 or not marked.any():
            return allowed[0]
        else:
            # As in `950` beside `45.000`: a writer of decimals would pad both, or neither.
            grouped = (written & ~marked).any() and matching(texts, r"\.\d\d0$").any()
            unclear = shown != {mark} if matching(texts, ",").any() else mark == "." and grouped
            if mark and not unclear:
                return mark
            culprits = marked
            either = argument("decimal", ".") + " or " + argument("decimal", ",")
            reason = "may have a decimal or a thousands mark. Pass " + either
        cell = self._texts[culprits.argmax()].as_py()
        where = f"column {self._name!r} has {cell!r} in {self._place(culprits)}"
        raise InputError(where + ", which " + reason + ".")

    def _spread(self, values: pa.Array, where: Array) -> pd.Series:
        """From a value for each distinct cell to one for each row. It is missing elsewhere."""
        return pc.if_else(where, values, None).take(self._codes).to_pandas()

    def _place(self, where: Array) -> str:
        row = where[self._codes].argmax()
        return self._contents.sheet.place(row) if self._contents.sheet else f"row {row + 1}"

    def _listing(self, where: Array, most: int = 8) -> str:
        return listing(selected(self._texts, where).to_pylist(), most)

    def _note_missing(self, words: Array, otherwise: str) -> None:
        if words.any():
            self._request.notes.append(
                f"in column {self._name!r}, {self._listing(words)} is read as missing. "
                f"{otherwise} list the column in " + argument("verbatim") + "."
            )

    def _note_merged(self, levels: Iterable[Any]) -> None:
        if merged := [spellings for spellings in levels if len(spellings) > 1]:
            self._request.notes.append(
                f"in column {self._name!r}, {listing(merged[0], 4)} are read as one "
                f"level{(', and others likewise' if merged[1:] else '')}. To keep them apart, "
                "list the column in " + argument("verbatim") + "."
            )

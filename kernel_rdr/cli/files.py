"""Reading the columns that the flags name, and spelling the flags' values as the files do."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from kernel_rdr.errors import InputError
from kernel_rdr.files.numerals import PLAIN
from kernel_rdr.files.reading import read_table
from kernel_rdr.files.spelling import counted, folded, positions_of, trimmed

_READING = ("sheet", "encoding", "separator", "decimal", "skip_rows", "keep_totals")


class Files:
    """`levels` pairs columns with the values that flags ask of them."""

    def __init__(
        self, flags: Namespace, files: int = 1, levels: Iterable[tuple[str, Any]] = ()
    ) -> None:
        self.flags, self._frames = flags, list[pd.DataFrame]()
        self._sampling = {r: self._per_file(r, files) for r in ("sample_weight", "cluster")}
        self._codes: dict[str, list[str]] = {}
        for name, _, code in (one.rpartition("=") for one in flags.na_values or () if "=" in one):
            self._codes.setdefault(name, []).append(code)
        # A level that is named in words may be a value label.
        self._worded = [name for name, text in levels if text and _number(text) is None]

    def read(self, path: str, names: Sequence[str | None] | None) -> pd.DataFrame:
        """The next file's columns of these names, with its weights and clusters. None is all."""
        flags, own = self.flags, (each[len(self._frames)] for each in self._sampling.values())
        wanted = None if names is None else list(dict.fromkeys(filter(None, [*names, *own])))

        def among(listed: Iterable[str] | None) -> list[str]:
            """An option may name a column that only the other file has."""
            patterns = wanted is None or any(set(name) & set("*?-") for name in wanted)
            known = set(map(folded, wanted or ()))
            return [x for x in listed or () if patterns or set(counted(folded(x))) & known]

        gaps: dict[str | None, list[str]] = {name: self._codes[name] for name in among(self._codes)}
        gaps[None] = [code for code in flags.na_values or () if "=" not in code]
        reading = {name: getattr(flags, name) for name in _READING}
        reading["categorical"] = among([*(flags.categorical or ()), *self._worded])
        frame = read_table(path, wanted, verbatim=among(flags.verbatim), na_values=gaps, **reading)
        for earlier in self._frames:
            for name in set(frame) & set(earlier) - set(among(flags.verbatim)):
                frame[name] = _respelt(frame[name], earlier[name])
        self._frames.append(frame)
        return frame

    def expanded(self, names: Iterable[str], taken: Iterable[str | None] = ()) -> list[str]:
        """With each pattern replaced by the columns that it matches, but for those `taken`."""
        columns, names = list(self._frames[0]), list(names)
        found = [name for name, _ in positions_of(names, columns)]
        barred = set(taken) - set(names)
        return [name for name in dict.fromkeys(found) if name not in barred]

    def sampling(self) -> dict[str, Any]:
        """The arguments that all designs share. Call it once the files are read."""
        flags, read = self.flags, {folded(name) for frame in self._frames for name in frame}
        options = {"categorical": flags.categorical, "verbatim": flags.verbatim}
        for option, names in {**options, "na-values": list(self._codes)}.items():
            for name in names or ():
                if folded(name) not in read and not set(counted(folded(name))) <= read:
                    raise InputError(f"--{option} lists {name!r}, which has no role. Give it one.")
        one = {role: own if len(own) > 1 else own[0] for role, own in self._sampling.items()}
        asked = {"quantiles": flags.quantiles} if vars(flags).get("quantiles") else {}
        modifiers = self.expanded(flags.modifiers or ())
        return {**one, **asked, "missing": flags.missing, "by": flags.by, "modifiers": modifiers}

    def _per_file(self, role: str, files: int) -> list[str | None]:
        names = getattr(self.flags, role, None) or [None]
        if len(names) not in (1, files):
            raise InputError(f"--{role.replace('_', '-')} takes one name for each file at most.")
        if len(names) == 1:
            return names * files
        return [None if folded(name) == "none" else name for name in names]


def level(text: str | None, column: pd.Series) -> Any:
    """A level as the column holds it. One that it lacks is left for the design to refuse."""
    if text is None:
        return None
    number = _number(text)
    levels = [] if pd.api.types.is_float_dtype(column) else column.dropna().unique().tolist()
    for spelling in (trimmed, folded):
        for one in levels:
            if spelling(one) == spelling(text):
                return one
    return text if number is None else int(number) if number.is_integer() else number


def columns_as_read(frame: pd.DataFrame) -> pd.DataFrame:
    """For each column, its kind, how many values it lacks, and its range or its first levels."""
    rows = []
    for name, column in frame.items():
        values, labels = column.dropna(), frame.attrs.get("value_labels", {}).get(name, {})
        values = values.map(str) if values.dtype == object else values  # Cells may be lists.
        numeric, distinct = column.dtype.kind in "iuf", values.unique().tolist()
        kinds = {"b": "true/false", "M": "dates"}
        kind = kinds.get(column.dtype.kind, "numbers" if numeric else "labels")
        if numeric and len(distinct) > 5:
            shown = f"{values.min():g} to {values.max():g}"
        else:
            first = (sorted(distinct) if numeric else distinct)[:5]
            texts = [trimmed(v)[:25] + (f" ({labels[v]})" if v in labels else "") for v in first]
            shown = ", ".join(texts) + (", ..." if len(distinct) > 5 else "")
        rows.append((name, kind, shown, len(distinct), len(column) - len(values)))
    return pd.DataFrame(rows, columns=["column", "kind", "values", "distinct", "missing"])


def _number(text: str) -> float | None:
    number = {"true": "1", "false": "0"}.get(folded(text), text)
    return float(number) if PLAIN.fullmatch(number) else None


def _respelt(column: pd.Series, like: pd.Series) -> pd.Series:
    """A second file's labels, as the first spells them."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_numeric_dtype(like):
        return column
    known = {folded(one): one for one in like.dropna().unique().tolist()}
    spellings = {one: known.get(folded(one), one) for one in column.dropna().unique()}
    return column.map(spellings).astype("category" if column.dtype == "category" else object)

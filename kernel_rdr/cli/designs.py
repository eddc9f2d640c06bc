"""From files and flags to a design."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import pandas as pd

from kernel_rdr.cli.parser import listed
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.mediation import mediation
from kernel_rdr.designs.surrogate import surrogate
from kernel_rdr.designs.time_varying import time_varying
from kernel_rdr.designs.treatment_effect import treatment_effect
from kernel_rdr.errors import InputError
from kernel_rdr.files.numerals import PLAIN
from kernel_rdr.files.reading import read_table
from kernel_rdr.files.spelling import folded, trimmed

_TARGETS = ("all", "treated", "control")
#: For each design, the flags that it has beyond those of all.
_OWN_FLAGS = {
    "effect": {"treatment", "control", "target"},
    "time-varying": {"treatments", "regimes"},
    "mediation": {"treatment", "control", "mediators"},
    "surrogate": {"treatment", "control", "surrogates", "observational"},
}


def design_from(flags: Namespace) -> Design:
    kind = _studied(flags) if flags.command == "study" else flags.command
    periods = [listed(part) for text in flags.covariates for part in text.split(";")]
    covariates, observed = [name for names in periods for name in names], flags.observed or []
    if kind == "time-varying":
        return _time_varying(flags, periods, [flags.outcome, *covariates, *observed])
    if len(observed) > 1:
        raise InputError("--observed names one column, unless there are several periods.")

    two = kind == "surrogate" or getattr(flags, "target", None) not in (None, *_TARGETS)
    files = _Files(flags, 2 if two else 1, [(flags.treatment, flags.control)])
    treated, measured = [flags.treatment, *covariates], [flags.outcome, *observed]
    if kind == "surrogate":
        data = files.read(0, flags.data, [*treated, *flags.surrogates])
        other = files.read(1, flags.observational, [*measured, *covariates, *flags.surrogates])
    else:
        data = files.read(
            0, flags.data, [*measured, *treated, *(vars(flags).get("mediators") or [])]
        )
        other = files.read(1, flags.target, covariates) if two else None
    roles = {
        "outcome": flags.outcome,
        "treatment": flags.treatment,
        "covariates": covariates,
        "control": None if flags.control is None else _level(flags.control, data[flags.treatment]),
        "observed": observed[0] if observed else None,
        **files.sampling(),
    }
    if kind == "surrogate":
        return surrogate(data, other, surrogates=flags.surrogates, **roles)
    if kind == "mediation":
        return mediation(data, mediators=flags.mediators, **roles)
    return treatment_effect(data, target=other if two else flags.target or "all", **roles)


class _Files:
    """Reads the columns that have a role. `levels` pairs treatments with values asked of them."""

    def __init__(self, flags: Namespace, files: int, levels: Sequence[tuple[str, Any]]) -> None:
        self.flags, self._frames = flags, list[pd.DataFrame]()
        self._sampling = {
            role: self._per_file(role, files) for role in ("sample_weight", "cluster")
        }
        # A level that is named in words may be a value label.
        self._worded = [name for name, text in levels if text and _number(text) is None]

    def read(self, position: int, path: str, names: Sequence[str]) -> pd.DataFrame:
        flags = self.flags
        names = [*names, *filter(None, (each[position] for each in self._sampling.values()))]

        def among(wanted: Sequence[str] | None) -> list[str]:
            return [name for name in names if folded(name) in map(folded, wanted or ())]

        frame = read_table(
            path,
            names,
            categorical=among([*(flags.categorical or ()), *self._worded]),
            verbatim=among(flags.verbatim),
            **{
                n: getattr(flags, n)
                for n in ("na_values", "sheet", "encoding", "separator", "decimal")
            },
        )
        for earlier in self._frames:
            for name in set(frame) & set(earlier) - set(among(flags.verbatim)):
                frame[name] = _respelt(frame[name], earlier[name])
        self._frames.append(frame)
        return frame

    def sampling(self) -> dict[str, Any]:
        """The arguments that all designs share. Call it once the files are read."""
        read = {folded(name) for frame in self._frames for name in frame}
        for option in ("categorical", "verbatim"):
            for name in getattr(self.flags, option) or ():
                if folded(name) not in read:
                    raise InputError(f"--{option} lists {name!r}, which has no role. Give it one.")
        return {**self._sampling, "missing": self.flags.missing}

    def _per_file(self, role: str, files: int) -> list[str | None]:
        names = getattr(self.flags, role) or [None]
        if len(names) not in (1, files):
            raise InputError(f"--{role.replace('_', '-')} takes one name for each file at most.")
        return (
            names * files
            if len(names) == 1
            else [None if folded(n) == "none" else n for n in names]
        )


def _time_varying(flags: Namespace, periods: list[list[str]], names: list[str]) -> Design:
    treatments, paths = flags.treatments, {}
    for regime in (part for text in flags.regimes or () for part in text.split(";") if part):
        name, _, values = map(str.strip, regime.rpartition("="))
        if not name or name in paths or len(listed(values)) != len(treatments):
            raise InputError(
                f"--regimes cannot use {regime!r}. Give each a name of its own and a value for "
                f"each treatment, as in never={','.join('0' * len(treatments))}."
            )
        paths[name] = list(zip(treatments, listed(values), strict=True))
    if periods and len(periods) != len(treatments):
        raise InputError(
            f"--covariates needs a list for each of the {len(treatments)} treatments, with what is "
            "new before it. Part them by semicolons, as in 'age,x1;x2'. A list may be empty."
        )
    files = _Files(flags, 1, [pair for path in paths.values() for pair in path])
    data = files.read(0, flags.data, [*names, *treatments])
    regimes = {name: [_level(text, data[d]) for d, text in path] for name, path in paths.items()}
    return time_varying(
        data,
        outcome=flags.outcome,
        treatments=treatments,
        covariates=periods,
        regimes=regimes or None,
        observed=flags.observed,
        **files.sampling(),
    )


def _studied(flags: Namespace) -> str:
    given = {name for own in _OWN_FLAGS.values() for name in own if getattr(flags, name)}
    kind = max(_OWN_FLAGS, key=lambda kind: len(_OWN_FLAGS[kind] & given))
    spelt = {"observational": "second file"}
    for name in sorted(given - _OWN_FLAGS[kind]):
        raise InputError(f"A {kind} design has no {spelt.get(name, '--' + name)}. Leave it out.")
    for name in sorted(_OWN_FLAGS[kind] - {"control", "target", "regimes"} - given):
        raise InputError(f"A study of this design needs its {spelt.get(name, '--' + name)}.")
    return kind


def _number(text: str) -> float | None:
    number = {"true": "1", "false": "0"}.get(folded(text), text)
    return float(number) if PLAIN.fullmatch(number) else None


def _level(text: str, column: pd.Series) -> Any:
    """A level as the column holds it. One that it lacks is left for the design to refuse."""
    number = _number(text)
    levels = [] if pd.api.types.is_float_dtype(column) else column.dropna().unique().tolist()
    for spelling in (trimmed, folded):
        for level in levels:
            if spelling(level) == spelling(text):
                return level
    return text if number is None else int(number) if number.is_integer() else number


def _respelt(column: pd.Series, like: pd.Series) -> pd.Series:
    """A second file's labels, as the first spells them."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_numeric_dtype(like):
        return column
    known = {folded(level): level for level in like.dropna().unique().tolist()}
    spellings = {level: known.get(folded(level), level) for level in column.dropna().unique()}
    return column.map(spellings).astype("category" if column.dtype == "category" else object)

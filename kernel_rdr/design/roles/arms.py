"""The levels of a treatment that is given once, and which of them is the control."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.question import Estimand, Question, Treatment
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, listing, suggestion
from kernel_rdr.tables.columns import MOST_CODES, Column, as_stored, levels_of
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.table import Table

_CONTROL, _TREATED = r"(?i)control|placebo|untreated", r"(?i)treat(ed|ment)$|intervention|exposed"
_FEW_ROWS = 3


@dataclass(frozen=True)
class Arms:
    """A treatment's encoding, and its levels by estimand name, the control first."""

    column: Column
    levels: dict[str, Any]
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def read(
        cls, table: Table, treatment: Name, control: Any, fitted: Array, role: str = "treatment"
    ) -> "Arms":
        """`fitted` marks the rows in which every level has to occur."""
        values = table.values(treatment)
        levels = levels_of(values)
        numeric = not isinstance(values.dtype, pd.CategoricalDtype)
        if len(levels) == 1:
            raise InputError(
                f"Treatment {treatment!r} is {levels[0]!r} in every usable row: no other level "
                "occurs. An effect needs rows in at least two levels."
            )
        if numeric and len(levels) > MOST_CODES:
            raise InputError(
                f"Treatment {treatment!r} has {len(levels):,} different values. Group them into "
                "levels, or use dose_response for a continuous dose."
            )
        if unseen := set(levels) - set(levels_of(values[fitted])):
            fault = f"Level {listing(unseen)} of treatment {treatment!r} never occurs in a row"
            remedy = "Leave that level's rows out, or check " + argument("observed") + "."
            raise InputError(f"{fault} with an observed outcome. " + remedy)
        texts = {k: text for k, text in table.texts.get(treatment, {}).items() if k in levels}
        if isinstance(control, str):
            codes = {text.casefold(): code for code, text in texts.items()}
            control = codes.get(control.casefold(), control)
        levels.insert(0, levels.pop(_control_position(f"{role} {treatment!r}", levels, control)))
        names = ["control", "treated"] if len(levels) == 2 else [str(level) for level in levels]
        as_given = numeric and len(levels) == 2
        column = Column(
            treatment, None if as_given else tuple(levels), numeric and not as_given, texts
        )
        named = [one for one in levels[1:] if re.match(_CONTROL, texts.get(one, ""))]
        doubts: tuple[Doubt, ...] = ()
        if control is None and (named or re.match(_TREATED, texts.get(levels[0], ""))):
            other = texts.get((named or levels[1:])[0], levels[1])
            taken = f"{treatment} = {column.shown(levels[0])} is taken for the control because of"
            remedy = "To turn the effect round, pass " + argument("control", other) + "."
            message = f"{taken} its code, but the labels suggest otherwise. " + remedy
            doubt = Doubt("control_by_code", message)
            doubts = (doubt,)
        return cls(column, dict(zip(names, levels, strict=True)), doubts)

    @property
    def contrasts(self) -> dict[str, dict[str, float]]:
        control, *others = self.levels
        if len(others) == 1:
            return {"effect": {others[0]: 1, control: -1}}
        return {f"{name} - {control}": {name: 1, control: -1} for name in others}

    @property
    def treatment(self) -> Treatment:
        return Treatment(self.column, self.levels)

    def question(self, title: str, estimands: Sequence[Estimand] = ()) -> Question:
        """The default estimands are each arm's mean, and its contrast with the control."""
        usual = [*map(Estimand, self.levels), *starmap(Estimand, self.contrasts.items())]
        return Question(title, estimands or usual, treatment=self.treatment, doubts=self.doubts)

    def through(self, table: Table, columns: Sequence[Column]) -> "Arms":
        """With a doubt for each two-valued mediator or surrogate that hardly varies in a small arm.

        That arm's rows then hide the noise in its share, which would be most of the effect's.
        """
        doubts = list(self.doubts)
        for name in (one.name for one in columns if one.source == one.name):
            if table.values(name).nunique() != 2:
                continue
            tally = table.tally([self.column.name, name])
            counts = pd.crosstab(*tally.values.values(), tally.rows, aggfunc="sum").fillna(0)
            sizes, rare = counts.sum(axis=1), counts[counts.sum().idxmin()]
            arm = sizes.idxmin()
            # One more such row would move the arm's share by more than the others' noise.
            matters = 1 / sizes[arm] > rare.drop(arm).sum() ** 0.5 / sizes.drop(arm).sum()
            if matters and rare[arm] < min(_FEW_ROWS, sizes[arm] / 4):
                message = (
                    f"Column {name!r} has its rarer value in {int(rare[arm]) or 'none'} of the "
                    f"{int(sizes[arm]):,} rows of the smallest arm, so the interval of an "
                    "effect through it may be far too narrow. Analyse that column as a 0/1 "
                    "outcome first, to see whether the treatment moves it."
                )
                doubts.append(Doubt("rare_mediator", message))
        return replace(self, doubts=tuple(doubts))

    def require_two(self, purpose: str) -> None:
        if len(self.levels) > 2:
            raise InputError(
                purpose + f" needs a treatment with two levels, and {self.column.name!r} has "
                f"{listing(self.levels.values())}. Keep the rows of the two that you compare."
            )

    def assigned(self, base: Array, at: range) -> dict[str, Points]:
        """For each arm, the rows of `base` with that level written into the columns `at`."""
        codes = self.column.encode(np.array([*self.levels.values()], dtype=object))
        return {name: Points(base, list(at), codes[[j]]) for j, name in enumerate(self.levels)}


def is_zero(level: Any) -> bool:
    return level in (0, "0") or str(level).casefold() == "no"


def _control_position(column: str, levels: list[Any], control: Any) -> int:
    if control is None:
        zeros = [j for j, x in enumerate(levels) if is_zero(x)]
        if not zeros:
            raise InputError(
                f"It is unclear which level of {column} is the control: it has "
                f"{listing(levels)}. Name it, as in " + argument("control", levels[0]) + "."
            )
        return zeros[0]
    if isinstance(control, float):
        control = as_stored(np.array([control]), levels).item()
    if np.ndim(control) or control not in levels:
        offer = suggestion(control, levels)
        raise InputError(argument("control", control) + f" never occurs in {column}. {offer}")
    return levels.index(control)

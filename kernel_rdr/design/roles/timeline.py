"""The columns of a study over several periods, and which rows are followed through each."""

from collections.abc import Mapping, Sequence
from itertools import chain, zip_longest
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.roles.risk_curves import both_at_once
from kernel_rdr.errors import InputError, argument, count
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.frames import Name, Names, as_names, is_tuple_name
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart


class Timeline(NamedTuple):
    """The names of the columns, period by period.

    `new` has the covariates that are new in each. `flags`, `rivals` and `events` are empty, or have
    a column for each period. These are the *gates*: within a period, a row may leave, have a
    competing event, or have the event, in that order. With events, `outcome` is the last of them.
    So it is with `rewards`, which are summed at the rate `discount`.
    """

    outcome: Name
    treatments: list[Name]
    new: list[list[Name]]
    flags: list[Name]
    rivals: list[Name]
    events: list[Name]
    rewards: list[Name]
    discount: float

    @classmethod
    def of(
        cls,
        data: Any,
        outcome: Any,
        treatments: Names,
        covariates: Any,
        flags: Any,
        rivals: Any,
        discount: Any,
    ) -> "Timeline":
        """Check the arguments of `time_varying`."""
        treatments, flags, rivals = as_names(treatments), as_names(flags), as_names(rivals)
        if not treatments:
            raise InputError("treatments is empty. Name one treatment column for each period.")
        several = isinstance(outcome, list | tuple | pd.Index) and not is_tuple_name(outcome, data)
        events = as_names(outcome) if several else []
        depth = max(len(events), len(treatments))
        if not several and (rivals or discount is not None):
            role = "competing" if rivals else "discount"
            remedy = " needs an outcome for each period. Pass outcome as a list."
            raise InputError(argument(role, text=role) + remedy)
        usable = not rivals and isinstance(discount, Real) and 0 <= float(discount) <= 1
        if discount is not None and not usable:
            remedy = "Pass a number from 0 to 1, and no competing events, to sum rewards."
            raise InputError(argument("discount", discount) + f" cannot be used. {remedy}")
        for role, names in {"observed": flags, "competing": rivals, "outcome": events}.items():
            if (names or (several and role == "outcome")) and len(names) != depth:
                ones = ", with a column of ones for a period in which nobody leaves"
                raise InputError(
                    f"{role} names {count(len(names), 'column')} for {count(depth, 'period')}. "
                    f"Name one for each period{ones if role == 'observed' else ''}."
                )
        new = _covariates_by_period(covariates, len(treatments), depth)
        outcomes = (events, [], 1.0) if discount is None else ([], events, float(discount))
        return cls(events[-1] if several else outcome, treatments, new, flags, rivals, *outcomes)

    @property
    def gates(self) -> list[list[Name]]:
        """The columns of each kind of gate that this study has."""
        return [names for names in (self.flags, self.rivals, self.events) if names]

    @property
    def measured(self) -> list[list[Name]]:
        """Each period's new covariates and its treatment."""
        return [[*names, *self.treatments[t : t + 1]] for t, names in enumerate(self.new)]

    def table(self, data: Any, sampling: Mapping[str, Any]) -> Table:
        """Survey the frame. A column is read only in the rows that pass all the gates before it."""
        covariates = [name for names in self.new for name in names]
        roles = {"outcome": self.events or [self.outcome], "competing": self.rivals}
        roles |= {"treatments": self.treatments, "covariates": covariates}
        # A reward may be a covariate of the next period too.
        taken = {self.outcome, *covariates, *self.treatments}
        own = [
            [n] * (n not in taken and n not in self.rewards[:t]) for t, n in enumerate(self.rewards)
        ]
        roles |= {"rewards": [name for names in own for name in names]} if own else {}
        gates = [name for names in zip(*self.gates, strict=True) for name in names]
        following = [*self.measured[1:], [] if self.events else [self.outcome]]
        following = [[*a, *b] for a, b in zip_longest(following, own, fillvalue=())]
        read = [one for after in following for one in (*(after[:0] for _ in self.gates[1:]), after)]
        ending = [*self.rivals, *self.events]
        table = Table(data, "data", roles, observed=gates, events=ending, periods=read, **sampling)
        for name in table.gaps.keys() & self.rewards & {*table.selection.filled}:
            raise InputError(
                f"The reward {name!r} has missing values. Impute them, or drop those rows."
            )
        return table

    def histories(self, table: Table, periods: Any, baseline: Sequence[Name]) -> list[list[Column]]:
        """Return each period's encoded columns: `baseline`, and those of the last few `periods`."""
        usable = isinstance(periods, Integral) and periods is not True and int(periods) >= 1
        if periods is not None and not usable:
            raise InputError(
                argument("history", periods) + " is not a number of periods. Pass 1 or more."
            )
        each, found = list(map(table.described, self.measured)), []
        lasting = [column for column in each[0] if column.source in baseline]
        for t in range(len(each)):
            first = max(t + 1 - int(periods or len(each)), 0)
            found.append([*(lasting if first else ()), *chain(*each[first : t + 1])])
            if not found[t]:
                raise InputError(
                    argument("history", periods) + f" leaves period {t + 1} without a column. "
                    "Raise it, or name covariates for that period."
                )
        return found

    def followed(self, part: TablePart, t: int) -> tuple[Array, Array]:
        """Mark the rows that reach period t, and those still followed after its treatment."""
        first = len(self.gates) * t
        staying, outcomes = part.followed[first + bool(self.flags)], self.events[t : t + 1]
        if not self.events and t == len(self.new) - 1:
            outcomes = [self.outcome]
        for name in (*outcomes, *self.rivals[t : t + 1]):
            staying = staying & ~part.lacks(name)
        return part.followed[first], staying

    def happened(self, part: TablePart, t: int) -> Array:
        """Of the rows followed after period t's treatment, give 1 to those with its event."""
        rows, last = self.followed(part, t)[1], len(self.gates) * (t + 1)
        before, after = part.followed[last - 1], part.followed[last]
        if self.rivals and (part.marked(self.events[t]) & rows & ~before).any():
            raise both_at_once(self.events[t], self.rivals[t])
        return 1.0 * (before & ~after)[rows]

    def follow_up(self, part: TablePart) -> tuple[Array, Array, Array]:
        """Return what `first_loss` needs: one arm, each row's last period, and whether it left."""
        passed, each = np.sum(part.followed[1:], axis=0), len(self.gates)
        left = (passed % each == 0) & (passed < each * len(self.new))
        return 0 * passed, passed // each + ~left, left


def _covariates_by_period(covariates: Any, treatments: int, periods: int) -> list[list[Name]]:
    listed = as_names(covariates)
    flat = all(isinstance(name, str | int) for name in listed)
    if flat and (treatments == 1 or not listed):
        listed = [listed]
    elif flat or len(listed) not in (treatments, periods):
        raise InputError(
            f"covariates needs one list for each of the {treatments} treatments, holding what is "
            "new before that treatment: [['age', 'x1'], ['x2']]. A list may be empty."
        )
    return [as_names(names) for names in [*listed, *[()] * (periods - len(listed))]]

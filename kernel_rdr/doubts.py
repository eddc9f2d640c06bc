"""Reasons to doubt an answer: their codes, their classes, and the one function that warns."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from kernel_rdr.errors import Argument, Message


class EstimationWarning(UserWarning):
    """An answer was computed, but there is a reason to doubt it. `code` says which."""

    code: str


class DataWarning(EstimationWarning):
    """The data may not be what you meant, or some of them were left out."""


class OverlapWarning(EstimationWarning):
    """Too few rows resemble the cases that you ask about, so the estimate extrapolates."""


class PrecisionWarning(EstimationWarning):
    """Too few units or events stand behind an interval for it to be taken at face value."""


class ModelWarning(EstimationWarning):
    """The model or its solver may have missed something that moves the estimate."""


# Programs match these codes, so none may be renamed. docs/choosing.md has a row for each.
_CODES = {
    DataWarning: """
        blank_as_zero control_by_code dates_as_times dropped_cohort dropped_level event_at_entry
        far_value file_guess flag_as_time identifier incomplete_history missing_time
        numbers_as_categories table_of_counts time_between_periods time_codes treated_from_start
        chained_rows unseen_adoption
        """,
    OverlapWarning: """
        attrition extrapolation extreme_weights fixed_dose lost_cells not_identified
        not_identified_in_fold short_follow_up unseen_category unsupported_dose
        """,
    PrecisionWarning: """
        borrowed_variance few_clusters no_standard_error rare_mediator rare_outcome
        thin_modifiers thin_risk_set thin_share unbounded_quantile weak_instrument no_events
        """,
    ModelWarning: """
        decomposition_remainder detached_penalty dose_jump failed_cells failed_fits grid_edge
        ill_conditioned no_interaction no_treatment_term risk_out_of_range unexplained
        unsettled_rank imbalance many_parameters rounding standardised_period unfinished_tuning
        uneven_censoring
        """,
}
CATEGORIES = {code: category for category, codes in _CODES.items() for code in codes.split()}


@dataclass(frozen=True)
class Doubt:
    """One reason to doubt an answer, as `result.doubts` lists it.

    Attributes
    ----------
    code : str
        A short name that stays the same in later releases, as the wording may not.
    message : str
        The text of the warning.
    estimands : tuple of str, or None
        The estimands that it concerns. None means all of them.
    stage : int or None
        The stage at which it arose, if it belongs to one.
    inherited : bool
        Whether it also concerns any formula, such as a ratio, that uses one of the `estimands`.
    """

    code: str
    message: str
    estimands: tuple[str, ...] | None = None
    _: KW_ONLY
    stage: int | None = None
    inherited: bool = field(default=True, repr=False, compare=False)

    @property
    def category(self) -> type[EstimationWarning]:
        """The class of the warning. A code from a later release has the base class."""
        return CATEGORIES.get(self.code, EstimationWarning)

    @property
    def remedy(self) -> dict[str, object]:
        """The arguments that the message suggests, each with its value, or None if that is open."""
        return {p.name: p.value for p in Message(self.message).parts if isinstance(p, Argument)}

    def to_dict(self) -> dict[str, Any]:
        """Return the entry that a result's JSON has under `doubts`."""
        about = {"code": self.code, "category": self.category.__name__}
        where = {"estimands": self.estimands, "stage": self.stage}
        return about | {"message": str(self.message), "remedy": self.remedy} | where

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Doubt":
        """Read what `to_dict` wrote."""
        named = (Argument(name, value, "") for name, value in stored.get("remedy", {}).items())
        message, names = Message(stored["message"], *named), stored.get("estimands")
        return cls(stored["code"], message, names and tuple(names), stage=stored.get("stage"))

    def extended(self, derived: Mapping[str, Sequence[str]]) -> "Doubt":
        """Return a copy that also concerns the estimands that are `derived` from its own."""
        own = self.estimands
        names = own and tuple(name for one in own for name in (one, *derived.get(one, ())))
        return replace(self, estimands=names)


def warn(doubts: Iterable[Doubt]) -> None:
    """Give a warning for each doubt, at the line that called the public function calling this."""
    for doubt in doubts:
        warning = doubt.category(doubt.message)
        warning.code = doubt.code
        warnings.warn(warning, stacklevel=3)

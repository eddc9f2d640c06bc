"""`check_identities`: run every check, and say what each one found."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.identities import balancing_forms, equivalences, kernel_forms, optimality, shrinkage
from kernel_rdr.identities.audit import CROSS_FITTED, MAX_ROWS, Audit
from kernel_rdr.identities.comparison import (
    CONCLUSIVE,
    LOOSE,
    Inconclusive,
    NotApplicable,
    NotRun,
    Outcomes,
    Skipped,
)
from kernel_rdr.inference.record import LINEAR_SMOOTHERS, SHARED_ROWS
from kernel_rdr.progress import progress_bar
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.results.result import Result

CHECKS: dict[str, Callable[[Audit], Outcomes]] = {
    "First-order conditions: outcomes": optimality.outcome_conditions,
    "First-order conditions: weights": optimality.weight_conditions,
    "Kernel appendix: targets in the range of K_p": optimality.targets_in_range,
    "Kernel appendix: kernel fit = primal fit": kernel_forms.primal_agrees,
    "Kernel appendix: A K^+ = (K + ridge)^-1 P": kernel_forms.pseudoinverse_collapses,
    "Kernel appendix: null space moves nothing": kernel_forms.null_space_is_idle,
    "Lemma 1: three forms of the weights": balancing_forms.three_forms,
    "Lemma 1: dynamic covariate balancing": balancing_forms.dynamic_covariate_balancing,
    "Theorem 1: three estimators equal": equivalences.ols_estimators_agree,
    "Theorem 1: corrections vanish": equivalences.ols_corrections_vanish,
    "Theorem 1: bilinear forms equal": equivalences.ols_bilinear_forms,
    "Lemma 2: plug-in = balancing": equivalences.ridge_estimators_agree,
    "Theorem 2: augmented coefficients": shrinkage.augmented_plug_in,
    "Corollary 1: weight on OLS": shrinkage.weight_on_ols,
    "Corollary 1: under double ridge": shrinkage.double_ridge_weight_on_ols,
    "Corollary 2: anchor = ridge plug-in": shrinkage.anchor_is_ridge,
    "Corollary 2: contraction bound": shrinkage.anchor_is_bounded,
    "Corollary 2: rho = norm of A": shrinkage.rho_is_the_norm,
    "Our bound by stage gains": shrinkage.fitted_anchor_is_bounded,
    "Corollary 3: double ridge": shrinkage.double_ridge,
    "Corollary 3: effective penalty": shrinkage.effective_penalty,
    "Lemma 3: balancing from OLS": equivalences.balancing_telescopes,
    "Lemma 3: each step": equivalences.each_step_telescopes,
    "Theorem 3: estimate from balancing": equivalences.estimate_from_balancing,
    "Theorem 3: estimate from OLS": equivalences.estimate_from_ols,
    "Theorem 3: c_t is a subgradient": optimality.residual_is_subgradient,
    "Cross-stage: split of c_2": equivalences.residual_splits,
    "Cross-stage: target recursion": equivalences.target_recursion,
    "Cross-stage: unpenalised stage drops out": equivalences.unpenalised_stage_drops_out,
    "Cross-stage: size of the inherited term": shrinkage.inherited_size,
    "Cross-stage: nearer to OLS than plug-in": shrinkage.nearer_to_ols,
    "Mirror remark: augmented weights": equivalences.mirror,
    "Mixed bias": equivalences.mixed_bias,
}


#: The checks that concern the regressions alone, and those that concern the weights alone.
_OWN_CONDITIONS: tuple[list[Callable], ...] = (
    [optimality.outcome_conditions],
    [optimality.weight_conditions, optimality.targets_in_range, balancing_forms.three_forms],
)


class Row(NamedTuple):
    identity: str
    verdict: str
    left: float = math.nan
    right: float = math.nan
    gap: float = math.nan
    tolerance: float = math.nan
    where: str = ""
    note: str = ""


@dataclass(frozen=True, repr=False)
class IdentityReport(Displayed):
    """A row for each identity, showing the stage and chain that came nearest to failing."""

    _rows: Sequence[Row]

    @property
    def passed(self) -> bool:
        """No check failed, and at least one passed."""
        verdicts = {row.verdict for row in self._rows}
        return "passed" in verdicts and "failed" not in verdicts

    @property
    def complete(self) -> bool:
        """No check was left unrun, in whole or in part. One that does not apply is not counted."""
        unrun = NotRun.verdict
        return not any(row.verdict == unrun or f"Partly {unrun}" in row.note for row in self._rows)

    def __bool__(self) -> bool:
        return self.passed

    def to_frame(self) -> pd.DataFrame:
        """The columns `identity, verdict, left, right, gap, tolerance, where, note`.

        A verdict is `passed`, `failed`, `not applicable` (the hypothesis does not hold),
        `not run` (too large) or `inconclusive` (too ill-conditioned). Vectors appear as norms.
        """
        return pd.DataFrame(self._rows)

    def _report(self) -> Report:
        notes: dict[str, int] = {}
        lines = []
        for row in self._rows:
            note = f"At {row.where}. {row.note}".strip() if row.verdict == "failed" else row.note
            mark = f" [{notes.setdefault(note, len(notes) + 1)}]" if note else ""
            figures = zip(row[2:6], (".8g", ".8g", ".1e", ".1e"), strict=True)
            shown = [format(x, spec) for x, spec in figures] if row.where else [""] * 4
            verdict = row.verdict.upper() if row.verdict == "failed" else row.verdict
            lines.append([row.identity, verdict + mark, *shown])
        counts = self.to_frame()["verdict"].value_counts().items()
        heading = "Identities: " + ", ".join(f"{number} {verdict}" for verdict, number in counts)
        heading += ". Complete." if self.complete else ". Incomplete, since some were not run."
        header = ["Identity", "Verdict", "Left", "Right", "Gap", "Tolerance"]
        numbered = [f"[{number}] {note}" for note, number in notes.items()]
        return Report([heading], header, lines, numbered, labels=2)


def check_identities(
    result: Result, *, max_rows: int = MAX_ROWS, progress: bool | None = None
) -> IdentityReport:
    """Check each result of Rutgers and Singh (2026) on this fit.

    Parameters
    ----------
    result : Result
        From `fit`.
    max_rows : int
        Checks that decompose a stage's dense matrix are not run if it has more than
        `max_rows ** 2` entries, or would not fit in memory. The others run at any size.
    progress : bool, optional
        As in `fit`.
    """
    record = Audit.record_of(result)
    in_sample, audits, reason = replace(record, crossed=None), {}, ""
    if record.has_bases:
        audit = Audit(in_sample, max_rows)
        kept = _OWN_CONDITIONS[0] + _OWN_CONDITIONS[1][:1] if record.crossed else CHECKS.values()
        audits, reason = dict.fromkeys(kept, audit), CROSS_FITTED
    else:  # Of two models, each still has to solve its own problem.
        needs = SHARED_ROWS if record.design.stages[0].subsets else LINEAR_SMOOTHERS
        reason = f"The paper's results need {needs}."
        by_side = zip(*(getattr(fit, "sides", ()) for fit in record.fits), strict=True)
        sides = [replace(in_sample, fits=one) for one in by_side]
        checked = sides if all(side.has_bases for side in sides) else ()
        for side, checks in zip(checked, _OWN_CONDITIONS, strict=False):
            audits |= dict.fromkeys(checks, Audit(side, max_rows))
    rows = []
    with progress_bar(len(CHECKS), progress, "Checking") as bar:
        for identity, check in CHECKS.items():
            row = Row(identity, NotApplicable.verdict, note=reason)
            if check in audits:
                row = _verdict(identity, audits[check], check)
                note = "Of the fit to all rows, not the folds." if record.crossed else ""
                row = row._replace(note=f"{note} {row.note}".strip())
            rows.append(row)
            bar.update()
    return IdentityReport(tuple(rows))


def _verdict(identity: str, audit: Audit, check: Callable[[Audit], Outcomes]) -> Row:
    rows = list(_rows(identity, audit, check))
    decided = [row for row in rows if row.verdict in ("passed", "failed")]
    if not decided:
        return max(rows, key=lambda r: (r.verdict == "not run", r.verdict != "not applicable"))
    worst = max(decided, key=lambda row: (row.verdict == "failed", row.gap / (row.tolerance or 1)))
    if undecided := [row for row in rows if row not in decided]:
        undecided.sort(key=lambda row: row.verdict != NotRun.verdict)
        note = f"{worst.note} Partly {undecided[0].verdict}: {undecided[0].note}"
        return worst._replace(note=note.strip())
    return worst


def _rows(identity: str, audit: Audit, check: Callable[[Audit], Outcomes]) -> Iterator[Row]:
    """A row for each comparison and chain."""
    try:
        for outcome in check(audit):
            if isinstance(outcome, Skipped):
                yield Row(identity, outcome.verdict, note=str(outcome))
                continue
            figures = np.column_stack([*outcome.sides, outcome.gap, outcome.tolerance]).tolist()
            each = zip(audit.record.design.chains, figures, outcome.scale, strict=True)
            for chain, (left, right, gap, tolerance), scale in each:
                verdict, note = "passed" if gap <= tolerance else "failed", outcome.note
                if verdict == "passed" and tolerance > CONCLUSIVE * scale > 0:
                    verdict = Inconclusive.verdict
                    note = "The matrices are so ill-conditioned that rounding could hide a failure."
                if verdict == "passed" and outcome.may_be_loose and left < LOOSE * right:
                    verdict = Inconclusive.verdict
                    note = f"The bound is too loose to say anything. {note}"
                where = ", ".join(filter(None, [outcome.where, f"chain {chain!r}"]))
                yield Row(identity, verdict, left, right, gap, tolerance, where, note)
    except Skipped as reason:
        yield Row(identity, reason.verdict, note=str(reason))
    except ModuleNotFoundError as absent:  # A cluster's node may lack Clarabel.
        yield Row(identity, NotRun.verdict, note=f"It needs {absent.name}, which is not installed.")

"""What `fit` returns."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.design import Design
from kernel_rdr.designs.far_values import usual
from kernel_rdr.errors import Doubt, InputError, count, suggestion
from kernel_rdr.models.model import Model, StageReport
from kernel_rdr.results import plots
from kernel_rdr.results.curves import curve_plot, curve_table
from kernel_rdr.results.display import Displayed, Report, number_format, p_phrase
from kernel_rdr.results.doubts import find_doubts
from kernel_rdr.results.estimate import Estimate
from kernel_rdr.results.intervals import Fieller
from kernel_rdr.results.plain import plain
from kernel_rdr.results.prediction import importance_table
from kernel_rdr.results.record import Record
from kernel_rdr.results.weights import (
    balance_sums,
    balance_table,
    weight_curves,
    weight_sketches,
    weight_sums,
    weight_table,
)


class _UnknownEstimand(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would wrap the message in quotes.


class _Known(dict[str, Estimate]):
    def __missing__(self, name: str) -> Estimate:
        raise _UnknownEstimand(f"There is no estimand {name!r}. {suggestion(name, self)}")


def _estimates(record: Record) -> _Known:
    """Of every estimand, the hidden ones too."""
    design, known = record.design, _Known()
    values = np.vstack([record.inference.means.values, record.values[1:]])
    for name in design._names:
        if (combination := design.estimands.get(name)) is not None:
            known[name] = Estimate(record, name, values @ combination, combination)
        elif isinstance(found := design.formulas[name](known), Estimate):
            known[name] = found._renamed(name)
        else:
            raise InputError(
                f"Contrast {name!r} gives a {type(found).__name__}. Combine the estimates "
                "themselves, as in lambda e: e['treated'] / e['control']."
            )
    return known


def _unbounded(estimates: Mapping[str, Estimate]) -> Iterator[Doubt]:
    for name, found in estimates.items():
        if isinstance(found._interval, Fieller) and np.isinf(found.conf_int()).any():
            yield Doubt(
                f"The 95% interval of {name!r} is unbounded, because the instrument is weak: its "
                f"first stage is only {found._interval.strength:.2f} standard errors from zero. "
                "The data cannot limit the effect, and its standard error is no guide. Report "
                "the reduced form, or find a stronger instrument.",
                (name,),
            )


class Result(Displayed, Mapping[str, Estimate]):
    """A mapping from each estimand's name to its `Estimate`. Print it for a table.

    Attributes
    ----------
    design : Design
        What was fitted.
    model : KernelRidge or Linear
        The model with every choice filled in. Fitting it again repeats this result.
    stages : tuple
        For each stage, its `rows`, `columns`, `solver`, `kernel`, `penalty`, `riesz_penalty`
        and `convergence`, and in `learned` the steps and warps that the default kernel uses.
    warnings : tuple of str
        The text of each `EstimationWarning` that the fit gave.
    """

    def __init__(self, record: Record, model: Model) -> None:
        known = _estimates(record)
        self._record, self._doubts = record, [*find_doubts(record), *_unbounded(known)]
        self.design: Design = record.design
        self.model = model.joined([fit.settings for fit in record.fits])
        self.stages: tuple[StageReport, ...] = tuple(fit.report for fit in record.fits)
        self.warnings = tuple(doubt.message for doubt in self._doubts)
        self._estimates = _Known({name: known[name] for name in self.design._shown})

    def _concerns(self, doubt: Doubt, name: str) -> bool:
        """A doubt names linear estimands. Any other inherits those of the chains that it uses."""
        linear = name in self.design.estimands
        own = [name] if linear else [name, *self._record.involved(self[name]._gradient)]
        return doubt.estimands is None or any(one in doubt.estimands for one in own)

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def conf_int(self, level: float = 0.95, *, joint: bool = False) -> pd.DataFrame:
        """Each estimand's interval, in the columns `lower` and `upper`.

        With `joint=True` they cover all estimands at once, by a multiplier bootstrap.
        """
        if not isinstance(joint, bool | np.bool_):
            raise InputError(f"joint={joint!r} is not True or False. A band covers all estimands.")
        inference, gradients = self._record.inference, [e._gradient for e in self.values()]
        reach = (
            inference.joint_quantile(level, gradients, self._record.seed)
            if joint
            else inference.quantile(level)
        )
        intervals = [estimate._interval.bounds(reach) for estimate in self.values()]
        return pd.DataFrame(intervals, pd.Index(list(self), name="estimand"), ["lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row an estimand: `estimate, std_error, lower, upper, p_value, plug_in, balancing`."""
        frame = self.conf_int(level)
        for column in ("estimate", "std_error", "p_value", "plug_in", "balancing"):
            frame[column] = [getattr(estimate, column) for estimate in self.values()]
        return frame[["estimate", "std_error", "lower", "upper", "p_value", "plug_in", "balancing"]]

    def curve(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates by `dose`, `horizon` or `time_since_adoption`, with two kinds of band.

        `curve` names each curve, such as an arm or a group, and `estimand` each point. `lower`
        and `upper` hold for one point, and `joint_lower` and `joint_upper` for all of a curve's.
        """
        return curve_table(self._record, self, level)

    def tests(self) -> pd.DataFrame:
        """Wald tests that the groups of `by=` are equal, and that nothing precedes an adoption.

        There is a row for each `hypothesis`, with `chi_squared, degrees_of_freedom, p_value`.
        """
        rows = {}
        for hypothesis, (names, equal) in self.design._outline.hypotheses.items():
            both = np.array([[self[name].estimate, *self[name]._gradient] for name in names])
            both = both[1:] - both[0] if equal else both
            rows[hypothesis] = self._record.inference.test(both[:, 0], both[:, 1:])
        columns = ["chi_squared", "degrees_of_freedom", "p_value"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="hypothesis"), columns)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """What the command line's `--json` prints. A number that is not finite becomes None.

        The keys are `version`, `title`, `treatment`, `estimates`, `tests`, `settings`, `stages` and
        `warnings`. `treatment` has the `name` and the `levels` of a treatment that is given once,
        the control first. Each estimand has its `estimate`, `plug_in`, `balancing`, `std_error`,
        `conf_int` at this level, and `p_value`.
        """
        record, numbers = self._record, ("estimate", "plug_in", "balancing", "std_error")
        estimates = {
            name: {number: getattr(found, number) for number in numbers}
            | {"conf_int": found.conf_int(level), "p_value": found.p_value}
            for name, found in self.items()
        }
        settings = {
            "model": self.model,
            "folds": record.crossed and record.crossed.folds,
            "repeats": len(record.reported),
            "level": level,
            "seed": record.seed,
            "device": str(record.device),
        }
        arms = self.design._outline.arms
        labels = {"labels": dict(arms[0].texts)} if arms and arms[0].texts else {}
        return plain(
            {
                "version": 1,
                "title": self.design.title,
                "treatment": arms and {"name": str(arms[0].name), "levels": arms[1]} | labels,
                "estimates": estimates,
                "tests": self.tests().reset_index(),
                "settings": settings,
                "stages": [vars(stage) for stage in self.stages],
                "warnings": self.warnings,
            }
        )

    def diagnostics(self) -> pd.DataFrame:
        """A row for each mean (not each contrast) and `stage`, which says what it rests on.

        `followers` counts the `rows` whose treatments so far are the regime's; a dose has none.
        `effective_sample_size` is Kish's, `sum(w)^2 / sum(w^2)`, and `negative_share` is the
        negative weights' part of `sum(|w|)`. `unsupported_share` is the share of the
        counterfactual points with hardly any comparable row, or zero if it is too small to warn.
        """
        return weight_table(self.design, self._record.each(weight_sums), self._record.gaps)

    def balance(self) -> pd.DataFrame:
        """The imbalance `before` and `after` weighting, for each `estimand, stage, covariate`.

        It is the covariate's mean among the regime's followers, or under the stage's weights,
        less its mean at the counterfactual points, in standard deviations of the stage's rows.
        For a contrast it is the difference between the sides. A far value, of which the fit warns,
        counts as a middling one.
        """
        far = self._record.placement.far
        # Measured from one of the rows, the sums keep their digits.
        origins = [
            usual(s.inputs[:1], own)[0] for s, own in zip(self.design.stages, far, strict=True)
        ]
        return balance_table(self.design, self._record.each(partial(balance_sums, origins, far)))

    def importance(self) -> pd.DataFrame:
        """How much each `column` matters to each `stage`'s regression, the most important first.

        `importance` is half the mean squared change in the fitted values when the column is
        shuffled, as a share of their variance. The shares of independent columns add up to one, or
        to more if the columns interact. It describes the fit on up to 1,000 rows,
        and is not causal.
        """
        return importance_table(self._record)

    def plot_balance(self, name: str | None = None, ax: Any = None) -> Any:
        """A Love plot of `balance()` for an estimand, by default the first contrast."""
        found, table = self[name or self.design._linear_headline], self.balance()
        found._combination("balance")
        return plots.love(table[table["estimand"] == found.name], found.name, ax)

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """The curve, if there is one, or else a forest plot of the groups of `by=`.

        For any other design, each estimate with its interval, beside the other two estimators.
        Returns the axis.
        """
        design, outline = self.design, self.design._outline
        if outline.curves:
            return curve_plot(self.curve(level), outline, design.title, level, ax)
        if outline.groups:
            names = {f"{design.headline} | {label}": label for label in outline.groups}
            names = {n: label for n, label in names.items() if n in self} | {design.headline: "All"}
            shown = self.summary(level).loc[list(names)].rename(index=names)
            p_values = self.tests()["p_value"].tolist()[:1]
            return plots.forest(shown, design.title, design.headline, level, p_values, ax)
        return plots.estimates(self.summary(level), design.title, level, ax)

    def plot_weights(self, name: str | None = None, ax: Any = None) -> Any:
        """Each stage's weights for an estimand, by default the first contrast, in order of size."""
        found = self[name or self.design._linear_headline]
        parts = self._record.each(
            partial(weight_sketches, combination=found._combination("weights"))
        )
        return plots.weights(weight_curves(parts), found.name, ax)

    def _notes(self) -> Iterator[str]:
        yield from self.design._outline.notes
        for hypothesis, p_value in self.tests()["p_value"].items():
            of_headline = hypothesis.startswith(f"{self.design.headline} is")
            if of_headline or not self.design._outline.hypotheses[hypothesis].equal:
                yield f"Test that {hypothesis}: {p_phrase(p_value)}."
        if self.design._outline.arms:
            column, levels = self.design._outline.arms
            control, *others = (f"{column.name} = {column.shown(one)}" for one in levels.values())
            if len(others) == 1:
                yield f"Control is {control}, and treated is {others[0]}."
            else:
                rest = f", against {', '.join(others)}" if column.texts else ""
                yield f"Control is {control}{rest}."

    def _report(self, level: float = 0.95) -> Report:
        summary, ends = self.summary(level), [f"{50 + side * 50 * level:g}%" for side in (-1, 1)]
        errors = summary["std_error"]
        rows = []
        for name, (*interval, p_value, plug_in, balancing) in zip(
            self, summary.values, strict=True
        ):
            # Rows in very different units, as a mean and a slope are, each have their own digits.
            spec = number_format(errors[~(errors < self[name].std_error / 100)])
            marks = [
                f"[{number}]"
                for number, doubt in enumerate(self._doubts, start=1)
                if self._concerns(doubt, name)
            ]
            rows.append(
                [
                    " ".join([str(name), *marks]),
                    *(format(value, spec) for value in interval),
                    "<0.001" if p_value < 0.001 else f"{p_value:.3f}",
                    *(format(value, spec) for value in (plug_in, balancing)),
                ]
            )
        sizes = [f"{stage.rows:,}" for stage in self.stages]
        shown = ", ".join(sizes) if len(set(sizes)) > 1 else sizes[0]
        shown = f"{sizes[0]} to {sizes[-1]}" if len(set(sizes)) > 6 else shown
        solvers = ", ".join(dict.fromkeys(stage.solver for stage in self.stages))
        method = (
            f"Doubly robust, by {type(self.model).__name__} ({solvers}): "
            f"{count(len(sizes), 'stage')} of {shown} rows"
        )
        if crossed := self._record.crossed:
            repeats = f", {len(crossed.passes)} times" if len(crossed.passes) > 1 else ""
            method += f", cross-fitted in {crossed.folds} folds{repeats}"
        left_out = [
            f"Left out of {name} for missing values: {count(rows, 'row')}."
            for name, rows in self.design._incomplete().items()
            if rows
        ]
        learned = [
            f"Learned at stage {t}: {'; '.join(stage.learned[:4])}"
            + (f"; and {len(stage.learned) - 4} more." if len(stage.learned) > 4 else ".")
            for t, stage in enumerate(self.stages)
            if stage.learned and not (t and self.design._guide is not None)
        ]
        warned = [f"[{number}] Warning: {text}" for number, text in enumerate(self.warnings, 1)]
        return Report(
            [self.design.title, method],
            ["", "Estimate", "Std. error", *ends, "p-value", "Plug-in", "Balancing"],
            rows,
            [*self._notes(), *left_out, *learned, *warned],
        )

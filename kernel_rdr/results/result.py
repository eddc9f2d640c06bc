"""What `fit` returns."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr import __version__
from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.design.far_values import usual
from kernel_rdr.diagnostics.weights import (
    arms_of,
    balance_sums,
    balance_table,
    shifts,
    weight_curves,
    weight_sketches,
    weight_sums,
    weight_table,
)
from kernel_rdr.errors import InputError
from kernel_rdr.inference.hypotheses import Verdict, tested
from kernel_rdr.inference.quantity import Quantity, joint_bands, p_value, risk_ratios
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.inference.uncertainty import critical_value
from kernel_rdr.models.model import Model, StageReport
from kernel_rdr.results import plots
from kernel_rdr.results.assessment import Assessment, assess
from kernel_rdr.results.curves import curve_plot, curve_table
from kernel_rdr.results.display import Report
from kernel_rdr.results.estimate import Estimate, quantity_of
from kernel_rdr.results.estimate_table import EstimateTable, summary_of
from kernel_rdr.results.known import ByEstimand
from kernel_rdr.results.plain import plain
from kernel_rdr.results.prediction import importance_table
from kernel_rdr.results.printed import printed
from kernel_rdr.tables.frames import Names, as_names


class Result(EstimateTable[Estimate]):
    """A mapping from each estimand's name to its `Estimate`. Print it for a table.

    Attributes
    ----------
    design : Design
        What was fitted.
    model : KernelRidge or Linear
        The model with every choice filled in. Fitting it again repeats this result.
    stages : tuple
        For each stage, its `rows`, `columns`, `solver`, `kernel`, `penalty`, `riesz_penalty`
        and `convergence`. `learned` has the terms that the default kernel found, and `lengthscales`
        is in the columns' own units.
    doubts : tuple
        A record of each warning that the fit gave, with its `code`, `message`, `estimands` (None
        for all) and `stage` (None for none in particular).
    warnings : tuple of str
        The text of each.
    """

    _further = "plug_in", "balancing"

    def __init__(
        self, record: FitRecord, model: Model, assessment: Assessment | None = None
    ) -> None:
        self._record = record  # Pickle comes to it first, so that it can say why it refuses.
        self.design: Design = record.design
        self.model = model
        self.stages: tuple[StageReport, ...] = tuple(fit.full_report for fit in record.fits)
        self._quantities, self._gaps, self.doubts = assessment or assess(record)
        self.warnings = tuple(str(doubt.message) for doubt in self.doubts)
        self._estimates = ByEstimand({n: Estimate(record, q) for n, q in self._quantities.items()})

    def conf_int(self, level: float = 0.95, *, joint: bool = False) -> pd.DataFrame:
        """Each estimand's interval, in the columns `lower` and `upper`.

        With `joint=True` they cover all estimands at once, by a multiplier bootstrap.
        """
        if not isinstance(joint, bool | np.bool_):
            raise InputError(f"joint={joint!r} is not True or False. A band covers all estimands.")
        if not joint:
            return super().conf_int(level)
        intervals = joint_bands(list(self._quantities.values()), level, self._record.seed)
        return pd.DataFrame(intervals, pd.Index(list(self), name="estimand"), ["lower", "upper"])

    def curve(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates along an axis, such as `dose` or `quantile`, with two kinds of band.

        `curve` names each curve, such as an arm or a group, and `estimand` each point. `lower`
        and `upper` hold for one point, and `joint_lower` and `joint_upper` for all of a curve's.
        """
        return curve_table(self._record, self._quantities, level)

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Each arm's risk ratio and odds ratio against the control, for a 0/1 outcome or an event.

        The columns are `estimate`, `lower`, `upper` and `p_value`, which tests a ratio of one.
        """
        rows, chains = {}, self.design.chains
        for name in self:
            signs = self.design.estimands.get(name)
            if signs is None or sorted(signs[signs != 0]) != [-1, 1]:
                continue
            sides = [self._quantities.get(chains[j]) for j in (signs.argmax(), signs.argmin())]
            for kind, (value, interval) in risk_ratios(*sides).items():
                bounds = interval.bounds(critical_value(interval.freedom, level))
                named = name.startswith("effect")
                label = name.replace("effect", kind, 1) if named else f"{kind} of {name}"
                rows[label] = value, *bounds, p_value(interval, 1.0)
        if not rows:
            raise InputError(
                "ratios() needs a contrast of two risks, as a 0/1 outcome or an event gives. In "
                "Python, divide other means, as in result['treated'] / result['control']."
            )
        index = pd.Index(list(rows), name="estimand")
        return pd.DataFrame(rows.values(), index, ["estimate", "lower", "upper", "p_value"])

    def tests(self) -> pd.DataFrame:
        """Tests that the groups of `by=` are equal, that no modifier has a slope, and that nothing
        precedes an adoption.

        For an instrument, `chi_squared` is the first stage's F, with robust standard errors.

        There is a row for each `hypothesis`, with `chi_squared, degrees_of_freedom, p_value`. They
        hold however few units there are. If there are too few for a test to have power, its p-value
        is NaN, and the printed result says so.
        """
        verdicts, columns = self._verdicts, ["chi_squared", "degrees_of_freedom", "p_value"]
        rows = [verdict[:3] for verdict in verdicts.values()]
        return pd.DataFrame(rows, pd.Index(list(verdicts), name="hypothesis"), columns)

    @cached_property
    def _verdicts(self) -> dict[str, Verdict]:
        verdicts = {}
        for one in self.design.question.hypotheses:
            own = [self._quantities[name] for name in one.estimands]
            verdicts[one.text] = verdict = tested(own, one.equal, self._record.seed)
            if one.as_f and own[0].std_error:
                f = (own[0].estimate / own[0].std_error) ** 2
                verdicts[one.text] = verdict._replace(chi_squared=f)
        return verdicts

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """What the command line's `--json` prints. A number that is not finite becomes None.

        The keys are `version`, `library_version`, `title`, `data`, `treatment`, `estimates`,
        `tests`, `settings`, `stages`, `notes`, `warnings` and `doubts`. `data` says how each frame
        was read. `treatment` has the `name` and the `levels` of a treatment that is given once, the
        control first. Each estimand has its `estimate`, `plug_in`, `balancing`, `std_error`,
        `conf_int` at this level, `p_value`, `degrees_of_freedom`, and the `limits` of a risk.
        """
        record, numbers = self._record, ("estimate", "plug_in", "balancing", "std_error")
        estimates = {
            name: {number: getattr(found, number) for number in numbers}
            | {"conf_int": found.conf_int(level), "p_value": found.p_value}
            | {"degrees_of_freedom": self._quantities[name].uncertainty.freedom}
            | {"limits": self._quantities[name].limits}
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
        treatment = self.design.question.treatment
        stored = {
            "version": 1,
            "library_version": __version__,
            "title": self.design.title,
            "data": [origin._asdict() for origin in self.design.question.origins],
            "treatment": treatment and treatment.to_dict(),
            "estimates": estimates,
            "tests": self.tests().reset_index(),
            "settings": settings,
            "stages": [vars(stage) for stage in self.stages],
            "notes": self.design.question.notes,
            "warnings": self.warnings,
            "doubts": [doubt.to_dict() for doubt in self.doubts],
        }
        return plain(stored)

    def diagnostics(self) -> pd.DataFrame:
        """A row for each mean (not each contrast) and `stage`, which says what it rests on.

        `followers` counts the `rows` whose treatments so far are the regime's; a dose has none.
        `effective_sample_size` is Kish's, `sum(w)^2 / sum(w^2)`, and `negative_share` is the
        negative weights' part of `sum(|w|)`. `unsupported_share` is the share of the
        counterfactual points with hardly any comparable row, or zero if it is too small to warn.
        """
        return weight_table(self.design, self._record.each(weight_sums), self._gaps)

    def balance(self) -> pd.DataFrame:
        """The imbalance `before` and `after` weighting, for each `estimand, stage, covariate`.

        It is the covariate's mean among the regime's followers, or under the stage's weights,
        less its mean at the counterfactual points. For a contrast it is the difference between the
        sides. The unit is the target's standard deviation if that is one arm or another population,
        and otherwise the arms' pooled one. Under a policy that shifts each row's own level,
        `before` is that of all rows. For doses and regimes it is that of the stage's rows. A far
        value, of which the fit warns, counts as a middling one.
        """
        averages = {name: q.gradient for name, q in self._quantities.items() if q.linear}
        return self._balance(self.design.estimands | averages)

    def _balance(self, combinations: Mapping[str, Array]) -> pd.DataFrame:
        far, stages = self._record.dataset.far, self.design.stages
        # Measured from one of the rows, the sums keep their digits.
        origins = [usual(s.inputs[:1], own)[0] for s, own in zip(stages, far, strict=True)]
        sums = self._record.each(partial(balance_sums, origins, far, shifts(self.design)))
        return balance_table(self.design, sums, combinations)

    def _weighted(self, name: str | None) -> Quantity:
        """The named estimand, or else the headline if it has weights, or the first contrast."""
        headline = self._quantities[name or self.design.headline]
        usable = name or headline.linear
        return headline if usable else self._quantities[self.design.linear_headline]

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
        found = self._weighted(name)
        table = self._balance({found.name: found.combination_for("balance")})
        if table.empty:
            raise InputError("This design has no covariates, so there is no balance to plot.")
        return plots.love(table, found.name, ax)

    def plot(self, ax: Any = None, *, level: float = 0.95, estimands: Names = ()) -> Any:
        """The curve, if there is one, or else a forest plot of the groups of `by=`.

        For any other design, each estimate with its interval, beside the other two estimators.
        That is also the plot of any `estimands` that you name, or derive by arithmetic.
        Returns the axis.
        """
        design, question = self.design, self.design.question
        if chosen := [e if isinstance(e, Estimate) else self[str(e)] for e in as_names(estimands)]:
            table = summary_of({one.name: one for one in chosen}, self._further, level)
            return plots.estimates(table, design.title, level, ax)
        if question.axis:
            return curve_plot(self.curve(level), question, design.title, level, ax)
        headlines = (e for e in question.estimands if e.label == design.headline)
        if names := {e.name: e.group for e in headlines if e.group}:
            names[design.headline] = "All"
            shown = self.summary(level).loc[list(names)].rename(index=names)
            p_values = self.tests()["p_value"].tolist()[:1]
            return plots.forest(shown, design.title, design.headline, level, p_values, ax)
        # Of several contrasts, the means on another scale would crowd the picture.
        contrasts = [e.name for e in question.estimands if e.shown and e.definition is not None]
        shown = self.summary(level).loc[contrasts if len(contrasts) > 3 else list(self)]
        return plots.estimates(shown, design.title, level, ax)

    def plot_weights(self, name: str | None = None, ax: Any = None) -> Any:
        """Each stage's weights for an estimand, by default the first contrast, in order of size.

        Each arm of a contrast has its own curve, of the rows that follow it.
        """
        found, design = self._weighted(name), self.design
        arms = arms_of(design, combination := found.combination_for("weights"))
        sketches = self._record.each(partial(weight_sketches, combination=combination, arms=arms))
        names = [design.chains[chain] for chain in arms]
        return plots.weights(list(weight_curves(sketches)), names, found.name, ax)

    def _report(self) -> Report:
        return report_of(self)


def record_of(result: Result) -> FitRecord:
    return result._record  # noqa: SLF001  An attribute would become part of the public interface.


def report_of(result: Result, level: float = 0.95) -> Report:
    """The printed result, with intervals at any level."""
    verdicts = result._verdicts  # noqa: SLF001  Only the tests' numbers are public.
    quantities = {name: quantity_of(estimate) for name, estimate in result.items()}
    model = type(result.model).__name__
    return printed(record_of(result), model, quantities, verdicts, result.doubts, level)

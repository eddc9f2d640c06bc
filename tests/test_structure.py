"""A frame is surveyed once, and tables and plots read an estimand's record, never its name."""

import pickle
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import dask
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.kernels.default.terms import Term
from kernel_rdr.models.kernel.settings import KernelSettings
from kernel_rdr.tables.table import Table

import questions
from helpers import numbers, parted

pytestmark = pytest.mark.filterwarnings("ignore::kernel_rdr.EstimationWarning")

OLS = rdr.Linear()
PANEL, RIVALS = questions.staggered(240, 1), questions.competing(400, 1)
YES_NO = {0: "no", 1: "yes"}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def built(case, change=lambda data: data, **roles):
    return getattr(rdr, case.design)(change(case.frames[0]), **case.roles | roles)


def test_a_dask_frame_is_surveyed_once(monkeypatch):
    surveys, survey = [], Table.__init__
    monkeypatch.setattr(Table, "__init__", lambda *a, **k: surveys.append(survey(*a, **k)))
    rdr.fit(built(RIVALS, parted), OLS)
    assert len(surveys) == 1


@pytest.mark.parametrize(
    "name", ["groups", "dose", "competing", "treated_over_time", "strong_instrument", "staggered"]
)
def test_partitions_of_one_row_or_none_give_the_same_answer(name):
    case = getattr(questions, name)(300, 1)
    size = len(case.frames[0])
    ends = [0, 0, 1, 2, 3, 4, 6, size // 2, size]

    def split(data):
        pieces = [dask.delayed(data.iloc[a:b]) for a, b in pairwise(ends)]
        return dask.dataframe.from_delayed(pieces, meta=data.iloc[:0])

    found, wanted = (rdr.fit(built(case, held), OLS) for held in (split, pd.DataFrame))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-8)


def test_a_group_that_the_pilot_misses_in_one_cohort_is_found():
    def rare(data):
        adopters = data.id[data["first"] == 3].unique()
        return data.assign(
            s=1 * ((data["first"] != 3) & (data.id % 2 == 0) | (data.id == adopters[-1]))
        )

    case = questions.staggered(6000, 1)
    found, wanted = (built(case, lambda d, h=h: h(rare(d)), by="s") for h in (parted, pd.DataFrame))
    assert "cohort 3 at 3 | s=1" in found.chains
    assert found.chains == wanted.chains


def test_a_design_in_memory_is_frozen_and_can_be_pickled():
    design = built(PANEL, lambda d: d.assign(s=d.id % 2), by="s")
    with pytest.raises(AttributeError):
        design.stages[0].offset = None
    again = pickle.loads(pickle.dumps(design))
    np.testing.assert_array_equal(*(numbers(rdr.fit(one, OLS)) for one in (design, again)))


def test_a_grouped_plot_of_arms_with_any_names():
    def named(data):
        return data.assign(
            d=data.d.map(
                {
                    0: "a | b",
                    1: "c | s=1",
                }
            ).where(data.index % 5 > 0, "e"),
            s=data.index % 2,
        )

    result = rdr.fit(built(RIVALS, named, control="a | b", by="s", horizons=[1, 2]), OLS)
    lines = {line.get_label().strip(): line.get_ydata() for line in result.plot().lines}
    for group in ("s=0", "s=1"):
        wanted = [result[f"c | s=1 - a | b at {h} | {group}"].estimate for h in (1, 2)]
        np.testing.assert_allclose(lines[group], wanted)


def test_a_panels_balance_is_that_of_its_headline():
    with pytest.raises(rdr.InputError, match="no covariates"):
        rdr.fit(built(PANEL, covariates=[]), OLS).plot_balance()
    result = rdr.fit(built(PANEL, lambda d: d.assign(s=d.id % 2), by="s"), OLS)
    assert "for effect," in result.plot_balance().get_title("left")
    row = result.balance().set_index(["estimand", "covariate"]).loc["effect", "x1"]
    units = PANEL.frames[0].groupby("id").first()
    gap = units.x1[units["first"] > 0].mean() - units.x1[units["first"] == 0].mean()
    assert np.sign(row.before) == np.sign(gap)
    assert abs(row.after) < 1e-10 < abs(row.before)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_a_panel_takes_yes_and_no(held):
    worded, coded = (
        built(PANEL, lambda d, write=write: held(d.assign(y=(1 * (d.y > 1)).map(write))))
        for write in (YES_NO, int)
    )
    np.testing.assert_allclose(*(numbers(rdr.fit(one, OLS)) for one in (worded, coded)))


def test_a_panel_keeps_value_labels():
    def labelled(data):
        data = data.assign(s=data.id % 2)
        data.attrs["value_labels"] = {"s": {0: "north", 1: "south"}}
        return data

    assert "effect | s=south" in rdr.fit(built(PANEL, labelled, by="s"), OLS)


def test_both_events_at_once_are_refused_however_they_are_written():
    def both(data, event, other):
        data = data.assign(
            **{other: (1.0 * data[other]).mask(data.index == data[event].idxmax(), 1)}
        )
        return data.assign(**{name: (1.0 * data[name]).map(YES_NO) for name in (event, other)})

    over_time = questions.treated_over_time(300, 1)
    for case, names in ((RIVALS, ("event", "other")), (over_time, ("y1", "other1"))):
        with pytest.raises(rdr.InputError, match="Only one can come first"):
            built(case, lambda data, names=names: both(data, *names))


def test_a_cell_of_a_survival_study_is_its_own_fit():
    design = built(RIVALS, lambda data: data[:120], horizons=np.arange(1, 40) / 10)
    study = rdr.bandwidth_study(design, [3], [1e-4, 1e-2], kernel=gk.MaternKernel())
    cells = study.to_frame().set_index(["penalty", "estimand"])
    for penalty in study.penalties:
        found = rdr.fit(design, study.model(3, penalty)).summary()[["estimate", "std_error"]]
        wanted = cells.loc[penalty].loc[found.index, found.columns]
        np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_printing_a_panel_does_not_redo_its_standard_errors(monkeypatch):
    result, calls = rdr.fit(built(PANEL), OLS), []
    norm = np.linalg.norm
    monkeypatch.setattr(np.linalg, "norm", lambda *a, **k: calls.append(1) or norm(*a, **k))
    str(result)
    assert 0 < len(calls) <= 3 * len(result)


@dataclass(frozen=True, eq=False)
class Season(Term):
    column: int
    period: float

    def linear(self, block):
        angle = block.raw[:, self.column, None] * (2 * np.pi / self.period)
        return torch.cat([angle.sin(), angle.cos()], dim=1)

    def described(self, labels):
        return f"a season of {self.period:g} in {labels[self.column]}"


class Seasonal(rdr.KernelRidge):
    settings = partial(KernelSettings, terms=(Season(0, 7),))


def test_the_default_kernel_takes_a_term_from_outside():
    rng = np.random.default_rng(0)
    day = rng.uniform(0, 3000, 500)
    weekly = np.sin(2 * np.pi * day / 7)
    d = rng.random(500) < 0.5 + 0.35 * weekly
    data = pd.DataFrame({"day": day, "d": d, "y": d + 3 * weekly + rng.normal(size=500)})
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates=["day"])
    plain, seasonal = rdr.fit(design), rdr.fit(design, Seasonal())
    assert abs(seasonal["effect"].estimate - 1) < 0.25 < 1 < abs(plain["effect"].estimate - 1)
    assert "a season of 7 in day" in str(seasonal)
    np.testing.assert_allclose(numbers(rdr.fit(design, seasonal.model)), numbers(seasonal))
    assert rdr.check_identities(seasonal).passed

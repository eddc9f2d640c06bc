"""What the default learns from the treatment, counts and seasons, and how steady it is."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import kernel_rdr as rdr
from kernel_rdr.models.kernel.default import first_terms

import random_studies
from helpers import from_outcome, numbers, public_data
from public_benchmarks import BENCHMARKS

pytestmark = pytest.mark.expects("unexplained")


def single(x, g, rng, noise=1.0, pull=1.0):
    d = 1 * (rng.random(len(g)) < expit(pull * g))
    data = pd.DataFrame(x).add_prefix("x").assign(d=d, y=g + d + noise * rng.normal(size=len(g)))
    return rdr.treatment_effect(data, outcome="y", treatment="d", covariates=list(data)[:-2])


def off(result, truth, name="effect"):
    return abs(result[name].estimate - truth) / result[name].std_error


def test_a_confounder_that_only_the_treatment_shows_is_balanced():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 12))
    g = 2.0 * ((x[:, 0] > 0) == (x[:, 1] > 0)) - 1
    result = rdr.fit(single(x, g, rng, noise=12, pull=2))
    assert not from_outcome(result.stages[0])
    assert result.stages[0].learned[0].startswith("a score for the treatment d, with")
    weights, d = result["effect"].weights(), result.design.stages[0].inputs[:, -1]
    assert abs(weights @ g) < 0.15 < 1.3 < g[d == 1].mean() - g[d == 0].mean()
    assert rdr.check_identities(result).passed
    np.testing.assert_allclose(numbers(rdr.fit(result.design, result.model)), numbers(result))


def test_a_randomised_trial_learns_no_score():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 8))
    assert rdr.fit(single(x, x[:, 0], rng, pull=0)).stages[0].learned == ()


@pytest.mark.parametrize("layout", random_studies.FAINT_DESIGNS)
def test_every_design_learns_a_score(layout):
    case = random_studies.faint_design(layout, 600, seed=1, p=5)
    result, (name, truth) = rdr.fit(case.build()), [*case.truth.items()][-1]
    assert any(text.startswith("a score") for stage in result.stages for text in stage.learned)
    assert off(result, truth, name) < 3


@pytest.mark.expects("extrapolation")
def test_the_data_set_on_which_the_outcome_alone_was_twelve_errors_off():
    public_data("benchmarks/acic2017_truth.csv")
    case = BENCHMARKS["acic17"](8)
    assert off(rdr.fit(case.build()), case.truth["effect"]) < 3


@pytest.mark.parametrize(("span", "period", "whole"), [(240, 12, False), (1095, 7, True)])
def test_a_season(span, period, whole):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, span, (600, 1)).round(0 if whole else 9)
    result = rdr.fit(single(x, 2 * np.sin(2 * np.pi * x[:, 0] / period), rng))
    assert result.stages[0].learned[0].startswith("a season in x0 of period")
    assert float(result.stages[0].learned[0].split()[-1]) == pytest.approx(period, rel=0.005)
    assert off(result, 1) < 2.5


def test_four_of_seven_criteria():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 10))
    result = rdr.fit(single(x, 2.0 * ((x[:, :7] > 0).sum(axis=1) >= 4) - 1, rng))
    assert result.stages[0].learned[0].startswith("a count of the criteria")
    assert result.stages[0].learned[0].count(">") == 7
    assert off(result, 1) < 2.5


@pytest.mark.expects("extrapolation", "far_value")
def test_a_skewed_outcome_gives_the_same_answer_in_any_order_and_with_any_seed():
    data = public_data("benchmarks/lalonde_imbens_xu.csv.gz")
    data = data[data["sample"] == "ldw_psid"]
    names = [
        "age",
        "education",
        "black",
        "hispanic",
        "married",
        "nodegree",
        "re74",
        "re75",
        "u74",
        "u75",
    ]
    roles = {"outcome": "re78", "treatment": "treat", "covariates": names, "target": "treated"}
    shuffled = (data.sample(frac=1, random_state=seed) for seed in range(3))
    fits = [rdr.fit(rdr.treatment_effect(own, **roles), seed=j) for j, own in enumerate(shuffled)]
    assert np.ptp([one["effect"].estimate for one in fits]) < 0.2 * fits[0]["effect"].std_error


def test_of_many_columns_only_the_most_telling_enter_the_matern(monkeypatch):
    monkeypatch.setattr(first_terms, "_MOST_SEARCHED", 8)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 60))
    result = rdr.fit(single(x, 2 * np.cos(2 * x[:, 41]) + x[:, :30].sum(axis=1) / 6, rng))
    assert "x41" in result.stages[0].lengthscales
    assert len(result.stages[0].lengthscales) <= 9
    assert off(result, 1) < 2.5

"""The effect among the rows that a ranking puts first."""

import pickle

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import kernel_rdr as rdr
from kernel_rdr.arrays import Points, changed

import questions
import varying_effects
from helpers import effect, frame, numbers, parted, public_data, two_periods, warns

pytestmark = pytest.mark.usefixtures("one_thread")

DATA, CROSSED = frame(400), rdr.Linear("d1 * (x1 + v)")


def exact(data, priority="v"):
    """The effect is v, and there is no noise."""
    return rdr.targeting(effect(data.assign(y=data.d1 * data.v)), CROSSED, priority)


def test_a_known_effect_gives_the_means_of_the_top_rows():
    result, means = exact(DATA), DATA.v.sort_values(ascending=False).expanding().mean()
    np.testing.assert_allclose(result.curve().estimate, means[39::40], atol=1e-9)
    assert result["autoc"].estimate == pytest.approx(means.mean() - DATA.v.mean(), abs=0.005)
    assert list(result) == [*(f"effect in top {j}0%" for j in range(1, 11)), "autoc"]


def test_the_standard_errors_count_the_noise_of_the_ranks():
    draws = np.sort(np.random.default_rng(0).normal(size=(2000, 4000)))[:, ::-1]
    means = draws.cumsum(axis=1) / np.arange(1, 4001)
    result = exact(frame(4000))
    assert result["effect in top 30%"].std_error == pytest.approx(means[:, 1199].std(), rel=0.08)
    areas = means.mean(axis=1) - means[:, -1]
    assert result["autoc"].std_error == pytest.approx(areas.std(), rel=0.15)


def test_ties_share_their_ranks():
    data = DATA.assign(v=1.0 * (DATA.index % 4 == 0))
    wanted = np.minimum(1, 2.5 / np.arange(1, 11))
    np.testing.assert_allclose(exact(data).curve().estimate, wanted, atol=1e-9)


@pytest.mark.expects("no_interaction")
def test_the_whole_population_has_the_fits_own_estimate():
    design = two_periods(DATA, sample_weight="w", cluster="g")
    found = rdr.targeting(design, rdr.Linear(), "v")["effect in top 100%"]
    wanted = rdr.fit(design, rdr.Linear())["always - never"]
    assert (found.estimate, found.std_error) == pytest.approx((wanted.estimate, wanted.std_error))


@pytest.mark.parametrize("periods", [1, 2])
def test_the_default_finds_the_truth(periods):
    case = varying_effects.study("top_shares", periods, 1500, 1)
    result = pickle.loads(pickle.dumps(rdr.targeting(case.build(), priority="x1")))
    for name, truth in case.truth.items():
        assert result[name].estimate == pytest.approx(truth, abs=3 * result[name].std_error)
        assert result[name].balancing == pytest.approx(truth, abs=5 * result[name].std_error)
    assert "first (%)" in result.plot().get_xlabel()
    assert len(result.balance()) > 0
    assert result.to_dict()["estimates"]["autoc"]["p_value"] < 0.05


def test_a_learned_ranking_finds_a_slope():
    found = rdr.targeting(varying_effects.sloped(1, 800, 1).build())["autoc"]
    assert found.estimate == pytest.approx(0.9, abs=3 * found.std_error)
    assert found.p_value < 0.001


@pytest.mark.expects("extrapolation")
def test_a_learned_ranking_does_not_find_its_own_noise():
    """With twenty interactions and no slope, ranking the fit's own rows would reject always."""
    rng, names, found = np.random.default_rng(0), [f"z{j}" for j in range(20)], []
    # Arrays spare each draw the formula, so that there is time for enough draws.
    for seed in range(200):
        z, d = rng.normal(size=(400, len(names))), rng.integers(2, size=400)
        inputs = np.column_stack([z, d])
        points = {f"d={a}": Points(inputs, [len(names)], np.array([[a]])) for a in (0.0, 1.0)}
        stage = changed(rdr.Stage(inputs, points, treatments=[-1]), modifiers=tuple(range(20)))
        design = rdr.Design(
            [stage], rng.normal(size=400), contrasts={"e": {"d=1.0": 1, "d=0.0": -1}}
        )
        found.append(rdr.targeting(design, rdr.Linear(penalty=0.01), seed=seed)["autoc"])
    scores = [one.estimate / one.std_error for one in found]
    # Each bound is three Monte Carlo errors from what a calibrated test gives.
    assert abs(np.mean(scores)) < 0.21
    assert 0.85 < np.std(scores) < 1.15
    assert np.mean([one.p_value < 0.05 for one in found]) < 0.096


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(
    "roles", [{}, {"target": "treated"}, {"sample_weight": "w", "cluster": "g"}]
)
def test_on_dask(roles):
    found, wanted = (rdr.targeting(effect(d, **roles), CROSSED, "v") for d in (parted(DATA), DATA))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-8)
    assert rdr.targeting(effect(parted(DATA), **roles), CROSSED)["autoc"].std_error > 0


@pytest.mark.parametrize("case", [questions.censored(400, 1), questions.dose(400, 1)])
@pytest.mark.expects("imbalance", "thin_share")
def test_other_designs_and_a_learner(case):
    for model in (rdr.Linear(), rdr.Learner(LinearRegression(), rdr.Linear())):
        result, plain = rdr.targeting(case.build(), model, "x1"), rdr.fit(case.build(), model)
        wanted = plain[plain.design.headline]
        assert result["effect in top 100%"].estimate == pytest.approx(wanted.estimate, abs=0.003)
        assert np.isfinite(numbers(result)).all()


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        (effect(DATA), {"priority": "d1"}, "not a baseline covariate"),
        (two_periods(DATA), {"priority": "x2"}, "not a baseline covariate"),
        (effect(DATA.assign(v=1.0)), {"priority": "v"}, "the same in every row"),
        (effect(DATA.assign(v=list("abcd") * 100)), {"priority": "v"}, "has labels"),
        (effect(DATA), {}, "same effect for every row"),
        (effect(DATA), {"estimand": "efect"}, "Did you mean 'effect'"),
        (questions.dose(400, 1).build(), {}, "Pass priority="),
        (questions.strong_instrument(400, 1).build(), {}, "no top shares"),
    ],
)
def test_what_is_refused(design, settings, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.targeting(design, rdr.Linear(), **settings)


def test_financial_education_in_brazil():
    """grf's guide has 0.69 (0.22), for the lowest autonomy first."""
    data, index = public_data("more/bruhn2016.csv.gz"), "financial.autonomy.index"
    roles = {"outcome": "outcome.test.score", "treatment": "treatment", "cluster": "school"}
    roles |= {"covariates": list(data.columns.drop(list(roles.values()))), "missing": "keep"}
    design = rdr.treatment_effect(data.assign(**{index: -data[index]}), **roles)
    result = rdr.targeting(design, priority=index)
    assert result["autoc"].estimate == pytest.approx(0.69, abs=0.22)
    assert result["autoc"].std_error == pytest.approx(0.22, abs=0.03)
    assert "89% of the rows" in " ".join(str(result).split())


@pytest.mark.expects("no_interaction", "imbalance", "extrapolation")
def test_a_share_with_hardly_any_treated_row_is_marked():
    data = DATA.assign(d1=DATA.d1 * (DATA.v.rank(pct=True) < 0.8))
    with warns("thin_share", "top 20%"):
        rdr.targeting(effect(data), rdr.Linear(), "v")

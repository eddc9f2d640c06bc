"""Intervals for risks with few events, for ratios, and for functions of them."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import beta

import kernel_rdr as rdr

from helpers import effect, fixed, frame, parted, warns


def counts(treated, n_treated, control, n_control):
    y = np.r_[np.arange(n_treated) < treated, np.arange(n_control) < control]
    x = np.random.default_rng(0).normal(size=len(y))
    return pd.DataFrame(
        {"y": y.astype(int), "d": np.repeat([1, 0], [n_treated, n_control]), "x": x}
    )


def fit(data, model=None, covariates=(), **roles):
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates=covariates, **roles)
    return rdr.fit(design, model or rdr.Linear())


@cache
def table(*cells):
    return fit(counts(*cells))


@pytest.mark.parametrize("covariates", [[], ["x"]])
@pytest.mark.parametrize("model", [rdr.Linear(), rdr.KernelRidge(), fixed()])
@pytest.mark.expects("no_events")
def test_the_p_value_of_an_arm_without_events_is_newcombes(model, covariates):
    """Each arm has the same values of x, and so has each outcome, so every row weighs alike."""
    data = counts(0, 40, 10, 360).assign(x=np.tile([-1.0, 1.0], 200))

    def upper_end(tail):
        above, below = 1 - tail ** (1 / 40), 10 / 360 - beta.ppf(tail, 10, 351)
        return np.hypot(above, below) - 10 / 360

    wanted = 2 * brentq(upper_end, 0.01, 0.5)
    assert fit(data, model, covariates)["effect"].p_value == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize("covariates", [[], ["x"]])
@pytest.mark.parametrize("model", [rdr.Linear(), rdr.KernelRidge(), fixed()])
@pytest.mark.expects("no_events")
def test_an_arm_without_events(model, covariates):
    result = fit(counts(0, 40, 11, 360), model, covariates)
    assert result["treated"].std_error > 0.01
    assert result["treated"].conf_int() == pytest.approx((0, 0.088), abs=0.01)
    assert result["effect"].conf_int() == pytest.approx((-0.054, 0.059), abs=0.01)


@pytest.mark.parametrize("events", [0, 1, 5, 39, 40])
@pytest.mark.expects("no_events")
def test_a_risk_has_the_exact_binomial_interval(events):
    found = table(events, 40, 100, 200)["treated"].conf_int(0.9)
    assert found == pytest.approx(stats.binomtest(events, 40).proportion_ci(0.9), abs=0.006)


def test_many_events_keep_the_normal_interval():
    for found in table(50, 200, 80, 200).values():
        assert found.conf_int() == pytest.approx(
            stats.norm(found.estimate, found.std_error).interval(0.95)
        )


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.expects("no_events")
def test_no_events_or_nothing_else(value):
    result = table(30 * value, 30, 30 * value, 30)
    assert result["effect"].conf_int() == pytest.approx((-0.116, 0.116), abs=0.001)
    assert result["effect"].p_value == 1


@pytest.mark.expects("no_events")
def test_exact_coverage_over_a_table_of_small_counts():
    sizes, events = (20, 60), (np.arange(9), np.arange(17))
    results = [table(a, sizes[0], b, sizes[1]) for a, b in product(*events)]
    risks, effects = (
        np.array([r[name].conf_int() for r in results]) for name in ("treated", "effect")
    )
    assert 0 <= risks.min() < risks.max() <= 1
    for p, q in product([0.005, 0.02, 0.05, 0.1], repeat=2):
        chances = np.outer(*map(stats.binom.pmf, events, sizes, (p, q))).ravel()
        for truth, (low, high) in ((p, risks.T), (p - q, effects.T)):
            assert chances[(low <= truth) & (truth <= high)].sum() > 0.95


@pytest.mark.expects("no_events", "extrapolation", "risk_out_of_range")
def test_coverage_of_small_counts_with_a_confounder():
    everyone = np.random.default_rng(0).normal(size=10**6)
    truth = expit(everyone - 4).mean(), (expit(everyone - 4) - expit(everyone - 3.5)).mean()
    covered = []
    for rng in map(np.random.default_rng, range(200)):
        x = rng.normal(size=200)
        d = (rng.random(200) < expit(0.7 * x - 1)).astype(int)
        data = pd.DataFrame({"x": x, "d": d, "y": rng.random(200) < expit(x - 3.5 - 0.5 * d)})
        low, high = fit(data, fixed(), ["x"]).conf_int().loc[["treated", "effect"]].values.T
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered, axis=0).min() >= 0.93


def test_any_two_values_are_a_risk_wherever_the_rows_lie():
    data = counts(1, 40, 7, 90)
    wanted = fit(data).conf_int()
    pd.testing.assert_frame_equal(fit(parted(data)).conf_int(), wanted)
    recoded = fit(data.assign(y=1 + 100 * data.y)).conf_int()
    np.testing.assert_allclose(recoded, 100 * wanted.values + [[1], [1], [0]])


@pytest.mark.expects("no_events")
def test_a_joint_band_holds_each_interval():
    result = table(0, 40, 11, 360)
    own, joint = result.conf_int(), result.conf_int(joint=True)
    assert (joint.lower <= own.lower).all()
    assert (joint.upper > own.upper).all()


def test_a_ratio_of_risks_is_on_the_log_scale():
    result = table(2, 200, 6, 200)
    ratio = result["treated"] / result["control"]
    low, high = ratio.conf_int()
    assert (low, high) == pytest.approx((0.068, 1.63), rel=0.01)
    assert np.log(ratio).conf_int() == pytest.approx(np.log([low, high]))
    logs = np.log(result["treated"]) - np.log(result["control"])
    assert np.exp(logs).conf_int() == pytest.approx((low, high))
    assert (100 * (1 - ratio)).conf_int() == pytest.approx((100 - 100 * high, 100 - 100 * low))
    assert (1 / ratio).conf_int() == pytest.approx((1 / high, 1 / low))
    assert (ratio - 1).p_value == pytest.approx(logs.p_value)
    assert pickle.loads(pickle.dumps(1 - ratio)).conf_int() == (1 - ratio).conf_int()


@pytest.mark.expects("no_events")
def test_a_ratio_with_no_events_above_or_below():
    result = table(0, 40, 11, 360)
    low, high = (result["treated"] / result["control"]).conf_int()
    assert low == pytest.approx(0, abs=1e-12)
    assert 3 < high < 8
    with pytest.raises(rdr.InputError, match="is zero"):
        result["control"] / result["treated"]
    with pytest.raises(rdr.InputError, match="no logarithm"):
        np.log(result["treated"])


def test_an_odds_ratio_has_woolfs_interval():
    result = table(30, 200, 12, 150)
    found = result["treated"].odds() / result["control"].odds()
    centre, error = np.log(30 * 138 / (170 * 12)), np.sqrt(1 / 30 + 1 / 170 + 1 / 12 + 1 / 138)
    wanted = np.exp(stats.norm(centre, error).interval(0.95))
    assert found.conf_int() == pytest.approx(wanted, rel=0.005)
    with pytest.raises(rdr.InputError, match="not a risk"):
        result["effect"].odds()


def test_only_positive_means_have_a_log_scale():
    result = rdr.fit(effect(frame().assign(y=lambda d: d.y + 3)), rdr.Linear())
    ratio, share = result["treated"] / result["control"], result["effect"] / result["control"]
    assert np.prod(ratio.conf_int()) == pytest.approx(ratio.estimate**2)
    assert np.mean(share.conf_int()) == pytest.approx(share.estimate)


def test_an_arm_whose_amounts_are_all_zero_warns():
    data = counts(0, 40, 60, 360)
    with warns("rare_outcome", "zero in all of the 40 rows .* 'treated'"):
        fit(data.assign(y=data.y * np.exp(data.x)))

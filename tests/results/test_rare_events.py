"""Risks stay possible, an arm without events says so, and ratios have honest intervals."""

import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

from helpers import codes, effect, fixed, frame, public_data, warns

OLS = rdr.Linear()


def counts(events, rows=(133, 400), seed=0):
    """So many events among the treated and the controls."""
    d, y = (
        np.repeat([1, 0], rows),
        np.concatenate([np.arange(n) < k for k, n in zip(events, rows, strict=True)]),
    )
    return pd.DataFrame(
        {"d": d, "y": 1 * y, "x": np.random.default_rng(seed).normal(size=len(d)) + 2 * y}
    )


def single(data, **more):
    return rdr.treatment_effect(data, outcome="y", treatment="d", **more)


@pytest.mark.expects("no_interaction", "imbalance")
def test_predicted_risks_and_their_limits_are_possible():
    data = public_data("nhefs.csv")
    roles = {"treatment": "qsmk", "covariates": ["age", "sex", "smokeyrs", "wt71"]}
    treated = rdr.fit(rdr.treatment_effect(data, outcome="death", **roles), OLS)["treated"]
    assert treated.regression(data.assign(qsmk=1)).min() < -0.05
    found = treated.conditional_int(data).drop(columns="std_error")
    assert found.min(axis=None) == 0
    assert found.max(axis=None) <= 1
    np.testing.assert_array_equal(found.estimate, treated.conditional(data))


def test_each_persons_cumulative_risk_rises():
    rng = np.random.default_rng(0)
    data = frame(300).assign(t=lambda own: rng.exponential(np.exp(2 + own.x1)), e=1)
    design = rdr.survival(
        data, time="t", event="e", treatment="d1", covariates=["x1", "v"], horizons=[1, 2, 3, 5]
    )
    result = rdr.fit(design, fixed(penalty=1e-4))
    risks = np.array([result[f"treated at {h}"].conditional(data) for h in (1, 2, 3, 5)])
    assert np.diff(risks, axis=0).min() == risks.min() == 0
    assert result["rmst treated"].conditional(data).between(0, 5).all()
    wanted = risks[-1] - result["control at 5"].conditional(data)
    np.testing.assert_allclose(result["effect at 5"].conditional(data), wanted)


def test_pooled_risks_are_possible():
    fits = [rdr.fit(single(counts((k, 30))), OLS) for k in (1, 1, 9)]
    assert rdr.pool(fits)["treated"].conf_int()[0] == 0
    assert rdr.pool(fits)["effect"].conf_int()[0] < 0


@pytest.mark.parametrize("model", [OLS, fixed()])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.expects("risk_out_of_range", "imbalance")
def test_an_arm_without_events(model, seed):
    with warns("no_events", "'treated'"):
        result = rdr.fit(single(counts((0, 60), seed=seed), covariates="x"), model)
    assert result["treated"].p_value == 1
    assert result["treated"].conf_int()[0] == 0
    ratio, inverse = result["treated"] / result["control"], result["control"] / result["treated"]
    assert 0 == ratio.conf_int()[0] <= ratio.estimate < ratio.conf_int()[1] < 1
    assert 1 < inverse.conf_int()[0] <= inverse.estimate < inverse.conf_int()[1] == np.inf
    assert (result.ratios().lower == 0).all()


def test_a_study_without_events_and_a_group_without_any():
    with warns("no_events"):
        assert codes(rdr.fit(single(counts((0, 0)), covariates="x"), OLS)) == ["no_events"]
    data = counts((20, 60)).assign(g=lambda own: 1 * (own.index % 2 == 1) * (1 - own.y * own.d))
    with warns("no_events", "'treated | g=1'"):
        rdr.fit(single(data, by="g"), rdr.Linear("d * g"))
    data = counts((0, 60)).assign(t=1 + np.arange(533) % 5)
    with warns("no_events", "'treated at 5'"):
        rdr.fit(rdr.survival(data, time="t", event="y", treatment="d", horizons=[2, 5]), OLS)


def test_ratios_are_those_of_the_table():
    found = rdr.fit(single(counts((60, 100))), OLS).ratios()
    assert found.estimate.to_dict() == pytest.approx(
        {"risk ratio": 60 / 133 * 4, "odds ratio": 60 / 73 * 3}
    )
    error = np.sqrt(1 / 60 + 1 / 73 + 1 / 100 + 1 / 300)  # Woolf's.
    wanted = 60 / 73 * 3 * np.exp([-1.96 * error, 1.96 * error])
    np.testing.assert_allclose(found.loc["odds ratio", ["lower", "upper"]], wanted, rtol=0.01)
    assert rdr.fit(single(counts((25, 100), (100, 400))), OLS).ratios().p_value.min() > 0.999
    with pytest.raises(rdr.InputError, match="two risks"):
        rdr.fit(effect(), OLS).ratios()


def test_a_ratio_whose_denominator_may_be_zero_is_unbounded():
    unclear, clear = (rdr.fit(single(counts((k, 100))), OLS) for k in (35, 70))
    for top in (1, unclear["control"]):
        assert (top / unclear["effect"]).conf_int() == (-np.inf, np.inf)
    low, high = clear["effect"].conf_int()
    assert (1 / clear["effect"]).conf_int() == pytest.approx((1 / high, 1 / low))
    for end in (clear["control"] / clear["effect"]).conf_int():  # Fieller's test is just at 5%.
        less = clear["control"] - end * clear["effect"]
        assert abs(less.estimate) / less.std_error == pytest.approx(1.96, abs=0.03)
    ax = unclear.plot(estimands=["effect", 1 / unclear["effect"]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["effect", "1 / effect"]
    assert np.isfinite(ax.collections[0].get_segments()).all()


def test_large_numbers_are_printed_in_full():
    result = rdr.fit(effect(frame().assign(y=lambda own: 10_660 + 3e4 * own.y)), OLS)
    assert "e+" not in f"{result}{result['treated']}{result['effect'].sensitivity()}"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.expects("no_events", "risk_out_of_range")
def test_a_ratio_to_an_empty_arm_agrees_with_the_difference(seed):
    """The model lends that arm a little risk of either sign."""
    data = counts((8, 0), (100, 100)).assign(x=np.random.default_rng(seed).normal(size=200))
    result = rdr.fit(single(data, covariates="x"), OLS)
    found = result.ratios().loc["risk ratio"]
    assert found.estimate == found.upper == np.inf
    if result["control"].estimate:
        divided = result["treated"] / result["control"]
        assert divided.conf_int() == pytest.approx((found.lower, np.inf))
    else:
        with pytest.raises(rdr.InputError, match=r"Use result\.ratios"):
            result["treated"] / result["control"]
    assert found.p_value == pytest.approx(result["effect"].p_value, rel=0.5)

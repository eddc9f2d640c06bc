"""Quantiles of the potential outcomes, against sample quantiles and known truths."""

import numpy as np
import pytest
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

import kernel_rdr as rdr

import varying_effects
from helpers import effect, fixed, frame, numbers, parted, public_data, two_periods, warns

pytestmark = pytest.mark.usefixtures("one_thread")

OLS, DATA, LEVELS = rdr.Linear(), frame(400), [0.25, 0.5, 0.9]


def plain(data, levels=LEVELS, model=OLS, **roles):
    return rdr.fit(effect(data, covariates=[], quantiles=levels, **roles), model)


@pytest.mark.parametrize("digits", [0, 9])
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("model", [OLS, rdr.KernelRidge()])
def test_without_covariates_they_are_sample_quantiles(model, weight, digits):
    data = DATA.round({"y": digits})
    result = plain(data, model=model, sample_weight=weight)
    for p in LEVELS:
        control, treated = (
            np.quantile(arm.y, p, method="inverted_cdf", weights=arm[weight] if weight else None)
            for _, arm in data.groupby("d1")
        )
        assert result[f"treated at quantile {p}"].estimate == treated
        assert result[f"effect at quantile {p}"].estimate == treated - control


def test_one_arms_interval_is_that_of_the_order_statistics():
    y = np.sort(DATA.y[DATA.d1 == 1])
    for p in LEVELS:
        found = y.searchsorted(plain(DATA)[f"treated at quantile {p}"].conf_int())
        np.testing.assert_allclose(found, binom.ppf([0.025, 0.975], len(y), p), atol=2)


def test_the_p_value_is_where_the_interval_reaches_zero():
    found = plain(DATA.assign(y=DATA.y - 1.2 * DATA.d1))["effect at quantile 0.5"]
    inside, outside = (found.conf_int(1 - found.p_value * factor) for factor in (0.99, 1.01))
    assert inside[0] <= 0 <= inside[1]
    assert not outside[0] <= 0 <= outside[1]


def test_lalonde():
    roles = {"outcome": "re78", "treatment": "treat", "quantiles": [0.1, 0.5, 0.75, 0.9]}
    result = rdr.fit(rdr.treatment_effect(public_data("lalonde_nsw.csv"), **roles))
    found = result.curve().query("curve == 'effect'")
    np.testing.assert_allclose(found.estimate, [0, 1148.728, 2358.605, 3275.59], atol=0.01)
    # Over a tenth of each arm plainly earns nothing.
    assert result["effect at quantile 0.1"].conf_int() == (0, 0)
    assert result["effect at quantile 0.1"].p_value == 1


def test_401k():
    """Against DoubleML's figures, each within two of its standard errors."""
    roles = {"outcome": "net_tfa", "treatment": "e401", "quantiles": [0.1, 0.25, 0.5, 0.75, 0.9]}
    roles["covariates"] = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    result = rdr.fit(rdr.treatment_effect(public_data("pension_401k.csv"), **roles))
    found = result.curve().query("curve == 'effect'").estimate
    errors = np.array([486, 245, 448, 1018, 2279])
    assert (np.abs(found - [1210, 1000, 4601, 12410, 21550]) < 2 * errors).all()


def test_a_mass_at_zero_whose_edge_is_near_the_level():
    """The true medians are 0 and just above 0, where the usual interval has no density to use."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        y = (rng.normal(size=400) + 0.1 * DATA.d1 - 0.02).clip(lower=0)
        low, high = plain(DATA.assign(y=y), [0.5])["effect at quantile 0.5"].conf_int()
        covered.append(low <= 0.08 <= high)
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("periods", [1, 2])
def test_the_default_finds_the_truth_and_its_model_repeats_it(periods):
    case = varying_effects.study("quantiles", periods, 1500, 1)
    result = rdr.fit(case.build())
    assert not result.warnings
    for name, truth in case.truth.items():
        low, high = result[name].conf_int(0.997)
        assert low < truth < high < low + 3
    for design in (case.build(), result.design):
        np.testing.assert_allclose(numbers(rdr.fit(design, result.model)), numbers(result), 1e-6)
    assert rdr.check_identities(result).passed
    assert not set(result.diagnostics().estimand) - set(result)
    assert len(result.plot().lines) == 2  # The contrast, and zero.


@pytest.mark.parametrize("design", [effect, two_periods])
@pytest.mark.parametrize("model", [OLS, fixed(solver=rdr.Nystrom(30))], ids=["OLS", "kernel"])
@pytest.mark.expects("no_interaction")
def test_on_dask_with_groups_weights_and_clusters(model, design):
    roles = {"quantiles": [0.5], "by": "c1", "sample_weight": "w", "cluster": "g"}
    found, wanted = (rdr.fit(design(one, **roles), model) for one in (parted(DATA), DATA))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-6)
    assert found.plot().get_legend()


def test_a_group_has_its_own_quantiles():
    data = DATA.assign(s=DATA.g % 2)
    found = plain(data, model=rdr.Linear("d1 * s"), by="s")["effect at quantile 0.5 | s=1"]
    assert found.estimate == plain(data[data.s == 1])["effect at quantile 0.5"].estimate


@pytest.mark.parametrize(
    "settings", [{"folds": 3}, {"model": rdr.Learner(LinearRegression())}], ids=["folds", "Learner"]
)
def test_out_of_fold(settings):
    case = varying_effects.study("quantiles", 1, 600, 1)
    low, high = rdr.fit(case.build(), **settings)["effect at quantile 0.5"].conf_int(0.99)
    assert low < case.truth["effect at quantile 0.5"] < high < low + 1.5


@pytest.mark.parametrize("treated", [1, 8])
@pytest.mark.expects("extrapolation")
def test_too_few_rows_beyond_a_quantile(treated):
    code = "no_standard_error" if treated == 1 else "unbounded_quantile"
    with warns(code, "effect at quantile 0.9"):
        result = plain(DATA.assign(d1=DATA.index < treated), [0.9])
    assert not result["effect at quantile 0.9"].conf_int()[1] < np.inf
    assert "quantile 0.9 [" in str(result)
    assert result.to_dict()["estimates"]["effect at quantile 0.9"]["conf_int"][1] is None
    if treated > 1:  # The bar runs off the picture.
        ax = result.plot()
        assert ax.collections[1].get_segments()[0][1, 1] == ax.get_ylim()[1]


@pytest.mark.parametrize("y", [0 * DATA.y, 1 * (DATA.y > 0)], ids=["constant", "binary"])
@pytest.mark.expects("no_events")
def test_an_outcome_with_one_or_two_values(y):
    assert plain(DATA.assign(y=y), [0.95])["effect at quantile 0.95"].conf_int() == (0, 0)


@pytest.mark.parametrize(
    ("levels", "message"),
    [([50], "between 0 and 1"), ([0, 0.5], "between 0 and 1"), ([0.5, 0.5], "twice")],
)
def test_levels_that_are_refused(levels, message):
    with pytest.raises(rdr.InputError, match=message):
        effect(quantiles=levels)
    with pytest.raises(rdr.InputError, match="needs one outcome"):
        two_periods(outcome=["c1", "c2"], quantiles=[0.5])


def test_a_difference_of_quantiles_that_move_in_steps_holds_its_size():
    rejected = []
    for seed in range(30):
        counts = np.random.default_rng(seed).poisson(2.67, len(DATA))
        result = plain(DATA.assign(y=counts), [0.5])
        difference = result["treated at quantile 0.5"] - result["control at quantile 0.5"]
        rejected.append(difference.p_value < 0.05)
    assert sum(rejected) <= 2
    result = plain(DATA, [0.5])
    difference = result["treated at quantile 0.5"] - result["control at quantile 0.5"]
    wanted = result["effect at quantile 0.5"]
    np.testing.assert_allclose(difference.conf_int(), wanted.conf_int(), atol=wanted.std_error / 2)

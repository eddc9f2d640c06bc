"""Estimated chances, the populations that they define, and the warnings that lead there."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import kernel_rdr as rdr

from helpers import codes, fixed, numbers, parted, two_periods, warns

EXACT = rdr.Linear("d * x + z")


def study(n=1500, pull=3.0, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    e = expit(pull * x + shift)
    d = 1 * (rng.random(n) < e)
    y = x + d * (1 + x) + 0.3 * rng.normal(size=n)
    return pd.DataFrame(
        {"x": x, "z": z, "e": e, "d": d, "y": y, "s": 1 * (z > 0)}, np.arange(n) + 7
    )


def single(data, **more):
    return rdr.treatment_effect(
        data, outcome="y", treatment="d", **{"covariates": ["x", "z"]} | more
    )


@pytest.fixture(scope="module")
def chances():
    return rdr.propensity(single(study(shift=1)))


def test_the_chances_are_near_the_true_ones(chances):
    found = chances.to_frame()
    assert found.index.equals(study().index)
    assert list(found) == [0, 1]
    np.testing.assert_allclose(found.sum(axis=1), 1)
    assert 0 < found.min(axis=None) < 0.01
    assert np.abs(found[1] - study(shift=1).e).mean() < 0.03
    assert [text.get_text() for text in chances.plot().get_legend().get_texts()] == [
        " control",
        " treated",
    ]
    assert "0.05 to 0.1" in str(chances)


def test_a_rows_own_treatment_is_held_out():
    data = study(300, pull=0).join(pd.DataFrame(np.random.default_rng(1).normal(size=(400, 30))))
    found = rdr.propensity(single(data, covariates=list(range(30)))).to_frame()[1]
    assert np.corrcoef(found, data.d)[0, 1] < 0.15


@pytest.mark.expects("extrapolation")  # In the fit to all rows.
def test_the_new_designs_average_over_their_populations(chances):
    data, e = study(shift=1), chances.to_frame()[1]
    effects = rdr.fit(single(data), EXACT)["effect"].conditional(data)
    for design, weights in (
        (chances.trimmed(0.1), e.between(0.1, 0.9)),
        (chances.overlap(), e * (1 - e)),
    ):
        result = rdr.fit(design, EXACT)
        assert result["effect"].estimate == pytest.approx(np.average(effects, weights=weights))
        assert f"x {np.average(data.x, weights=weights):.3g} ({data.x.mean():.3g})" in " ".join(
            str(result).split()
        )
        assert result.stages[0].rows == len(data)
        assert rdr.check_identities(result).passed


def test_three_arms():
    rng = np.random.default_rng(0)
    data = study(1200)
    truth = softmax(np.outer(data.x, [0, 1, -1]), axis=1)
    data["d"] = np.array(list("abc"))[(rng.random((1200, 1)) > truth.cumsum(axis=1)).sum(axis=1)]
    chances = rdr.propensity(single(data, control="a"))
    found = chances.to_frame()
    assert np.abs(found - truth).mean(axis=None) < 0.04
    np.testing.assert_allclose(
        chances.overlap().population_weights[:, 0], 1 / (1 / found).sum(axis=1)
    )
    np.testing.assert_array_equal(
        chances.trimmed(0.2).population_weights[:, 0], found.min(axis=1) >= 0.2
    )


@pytest.mark.expects("no_interaction")
@pytest.mark.parametrize(
    "more",
    [{"by": "s", "modifiers": "x", "sample_weight": "w", "cluster": "g"}, {"target": "treated"}],
    ids=str,
)
def test_on_dask_with_every_option(more, one_thread):
    data = study(500, pull=1.5).assign(w=1 + np.arange(500) % 3, g=np.arange(500) // 4)
    both = [rdr.propensity(single(own, **more)) for own in (parted(data), data)]
    np.testing.assert_allclose(
        both[0].to_frame().compute().sort_index(), both[1].to_frame(), atol=1e-6
    )
    found, wanted = (numbers(rdr.fit(one.overlap(), EXACT)) for one in both)
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_refusals(chances):
    for work, message in {
        lambda: rdr.propensity(two_periods()): "given once",
        lambda: rdr.propensity(single(study(), covariates=[])): "no covariates",
        lambda: rdr.propensity(single(study(50).assign(d=np.arange(50) == 0))): "has 1 row",
        lambda: chances.trimmed(0.5): "under 1/2",
    }.items():
        with pytest.raises(rdr.InputError, match=message):
            work()


@pytest.mark.expects("imbalance")
def test_each_warning_offers_only_what_helps():
    lopsided = study(2000, pull=1)
    lopsided.loc[lopsided.x < -0.3, "d"] = 0
    with warns("extrapolation", "target='treated'"):
        rdr.fit(single(lopsided), fixed())
    assert "extrapolation" not in codes(rdr.fit(single(lopsided, target="treated"), fixed()))
    with warns("extrapolation", "trimmed") as caught:
        rdr.fit(single(study(3000, pull=5)), fixed())
    assert not any("target=" in str(one.message) for one in caught)
    better = rdr.propensity(single(study(3000, pull=5)))
    for design in (better.trimmed(0.1), better.overlap()):
        assert "extrapolation" not in codes(rdr.fit(design, fixed()))
    for cutoff in (0, 1.6):
        with warns("extrapolation", "discontinuity") as caught:
            rdr.fit(single(lopsided.assign(d=1 * (lopsided.x > cutoff))), rdr.Linear())
        assert not any("target=" in str(w.message) or "trimmed" in str(w.message) for w in caught)


def test_many_controls_support_few_treated_wherever_they_lie():
    rng = np.random.default_rng(0)
    data = study(16_000).assign(d=np.arange(16_000) < 185)
    data["x"] = rng.random(16_000) < np.where(data.d, 0.6, 0.009)
    assert not rdr.fit(single(data.assign(y=data.z), target="treated"), rdr.Linear()).doubts


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.expects("extreme_weights", "borrowed_variance")
def test_heavy_survey_weights_are_not_blamed_on_a_covariate(seed):
    data = study(600, pull=0, seed=seed).assign(
        w=np.random.default_rng(seed + 9).lognormal(0, 3, 600)
    )
    result = rdr.fit(single(data, sample_weight="w"), EXACT)
    assert not any("covariates" in text for text in result.warnings)


def test_the_weights_are_drawn_by_arm():
    data = study(pull=1)
    result = rdr.fit(single(data), EXACT)
    control, treated = result.plot_weights().lines[:2]
    weights = result["effect"].weights()
    np.testing.assert_allclose(treated.get_ydata(), np.sort(weights[data.d == 1]) * data.d.sum())
    assert control.get_ydata().mean() == pytest.approx(1)


@pytest.mark.expects("imbalance")
def test_an_additive_model_and_an_emptied_group_warn(chances):
    with warns("no_interaction", r"d \* \(x \+ z\)"):
        rdr.fit(chances.overlap(), rdr.Linear())
    data = study(600).assign(s=lambda own: 1 * (own.x > 1.5))
    [doubt] = rdr.propensity(single(data, by="s")).trimmed(0.2).question.doubts
    assert (doubt.code, "s=1" in doubt.message) == ("dropped_level", True)

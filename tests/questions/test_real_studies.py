"""Dropout, policies, weights and clusters under the tuned default, and on public data."""

import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

import simulations
from helpers import MODELS, fixed, frame, numbers, public_data, two_periods


def covers(estimate, truth):
    low, high = estimate.conf_int()
    return low < truth < high


@pytest.mark.parametrize("folds", [None, 5])
def test_lmtp_with_dropout(folds):
    design = rdr.time_varying(
        public_data("lmtp_sim_cens.csv"),
        outcome="Y",
        treatments=["A1", "A2"],
        covariates=[["L1"], ["L2"]],
        observed=["C1", "C2"],
        regimes={"natural": lambda seen, a: seen[a], "raised": lambda seen, a: seen[a] + 0.5},
    )
    result = rdr.fit(design, folds=folds)
    assert covers(result["natural"], 0.80)
    assert covers(result["raised"], 0.88)


def test_lmtp_over_four_periods():
    design = rdr.time_varying(
        public_data("lmtp_sim_t4.csv"),
        outcome="Y",
        treatments=[f"A_{t}" for t in range(1, 5)],
        covariates=[[f"L_{t}"] for t in range(1, 5)],
        regimes={"lowered": lambda seen, a: seen[a] - (seen[a] >= 2)},
    )
    linear = rdr.fit(design, rdr.Linear())["lowered"]
    assert linear.estimate == pytest.approx(0.250273, abs=1e-6)
    assert not covers(linear, 0.305)
    assert covers(rdr.fit(design)["lowered"], 0.305)


@pytest.mark.parametrize("folds", [None, 3])
@pytest.mark.parametrize("model", [None, *MODELS])
def test_nobody_leaving_and_the_cells_of_those_who_left_change_nothing(model, folds):
    data = frame(120)

    def fit(data, **roles):
        return numbers(rdr.fit(two_periods(data, **roles), MODELS.get(model), folds=folds))

    np.testing.assert_array_equal(fit(data.assign(c1=1, c2=1), observed=["c1", "c2"]), fit(data))
    filled = data.astype(object)
    filled.loc[data.c1 == 0, ["x2", "d2", "c2", "y"]] = ["gone", -99, 7, np.inf]
    filled.loc[data.c2 == 0, "y"] = None
    np.testing.assert_array_equal(*(fit(one, observed=["c1", "c2"]) for one in (filled, data)))


def test_a_shift_does_not_compound():
    data = frame(200).assign(d1=lambda data: data.v, d2=lambda data: data.v + data.x2)
    data["y"] = data.d1 + 10 * data.d2
    regimes = {"natural": lambda seen, d: seen[d], "raised": lambda seen, d: seen[d] + 0.1}
    design = two_periods(data, covariates=[["x1"], []], regimes=regimes)
    slope = np.linalg.lstsq(data[["d1", "x1"]].assign(one=1), data.d2)[0][0]
    found = rdr.fit(design, rdr.Linear())["raised - natural"].estimate
    assert found == pytest.approx(0.1 * (1 + 10 * slope) + 10 * 0.1)


@pytest.mark.parametrize("folds", [None, 5])
def test_copies_within_clusters_do_not_shrink_the_interval(folds):
    case = simulations.two_periods(200, seed=2)
    data = case.frames[0].assign(g=range(200))
    once, copied = (
        rdr.fit(rdr.time_varying(one, **case.roles, cluster="g"), folds=folds)["always - never"]
        for one in (data, pd.concat([data] * 4))
    )
    assert 0.95 < copied.std_error / once.std_error < 1.2


@pytest.mark.parametrize("folds", [None, 3])
def test_the_scale_of_the_weights_does_not_reach_the_tuning(folds):
    data = frame(120)
    small, large = (
        rdr.fit(two_periods(data.assign(w=data.w * scale), sample_weight="w"), folds=folds)
        for scale in (1e-9, 1e12)
    )
    np.testing.assert_allclose(numbers(small), numbers(large), rtol=1e-6)
    pd.testing.assert_frame_equal(small.balance(), large.balance(), atol=1e-6)


@pytest.mark.parametrize(
    "peek", [lambda s, d: s["y"] > 0, lambda s, d: s.y > 0, lambda s, d: s.eval("y > 0")]
)
def test_a_policy_cannot_read_the_future(peek):
    with pytest.raises(rdr.InputError, match=r"'y'.*add it to the covariates"):
        rdr.fit(two_periods(regimes={"peek": peek}), fixed())


@pytest.mark.expects("no_standard_error")
def test_table_20_1_has_no_effect_on_any_path():
    design = rdr.time_varying(
        public_data("hernan_robins_20_1.csv"),
        outcome="Y",
        treatments=["A0", "A1"],
        covariates=[[], ["L1"]],
        regimes={f"{a}{b}": (a, b) for a in (0, 1) for b in (0, 1)},
        sample_weight="N",
    )
    for model in (rdr.Linear("A0 * L1 * A1"), fixed(penalty=0)):
        np.testing.assert_allclose(numbers(rdr.fit(design, model))[:4, :3], 60)

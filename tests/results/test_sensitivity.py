"""Bounds on unmeasured confounding, against published figures and known confounders."""

import dask
import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

from few_units import NOISES, did, long_panel
from helpers import MODELS, effect, fixed, frame, parted, public_data, two_periods


@pytest.mark.expects("no_standard_error")
def test_darfur():
    covariates = "age farmer_dar herder_dar pastvoted hhsize_darfur female village"
    roles = {"outcome": "peacefactor", "treatment": "directlyharmed"}
    design = rdr.treatment_effect(public_data("darfur.csv"), **roles, covariates=covariates.split())
    found = rdr.fit(design, rdr.Linear())["effect"].sensitivity()
    assert (found.robustness_value, found._classical()) == pytest.approx(
        (0.138776, 0.076258), abs=1e-6
    )
    assert all(figure in str(found) for figure in ("13.9%", "7.6%"))
    wanted = [
        [0.124641, 0.009164, 0.075220],
        [0.249324, 0.018329, 0.052915],
        [0.374050, 0.027493, 0.030396],
    ]
    np.testing.assert_allclose(
        found.benchmark("female")[["c_y", "c_d", "lower"]], wanted, atol=1e-6
    )


def confounded(periods, aligned, n=200_000, pull=0.2, size=0.4):
    """A hidden u moves the first treatment's chance by `pull`, and each period's outcome.

    The most harmful u moves outcomes in proportion to what it adds to the weights. The mean under
    treatment is returned with the frame. Both its shares are the same at each stage.
    """
    rng = np.random.default_rng(periods)
    u, d2 = rng.choice([-1, 1], n), rng.integers(2, size=n)
    chance = 0.5 + pull * u
    d1, added = 1 * (rng.random(n) < chance), 1 / chance - 2

    def shift(on_path, share):
        scale = np.sqrt(share * np.mean(chance * added**2))
        return size * on_path * added / scale if aligned else size * u

    data = pd.DataFrame({"d1": d1, "d2": d2, "x": shift(d1, 1) + rng.normal(size=n)})
    data["y"] = data.x + shift(d1 * d2, 0.5) + rng.normal(size=n)
    truth = np.mean(shift(1, 1) + (periods - 1) * shift(1, 0.5))
    roles = {"outcome": "x", "treatments": ["d1"]}
    if periods == 2:
        roles = {"outcome": "y", "treatments": ["d1", "d2"], "covariates": [[], ["x"]]}
    return rdr.time_varying(data, **roles), truth, (size**2 / (1 + size**2), 4 * pull**2)


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("periods", [1, 2])
def test_the_bounds_hold_the_truth_and_the_worst_confounder_nears_them(periods, aligned):
    design, truth, shares = confounded(periods, aligned)
    found = rdr.fit(design, rdr.Linear("d1 * d2 * x" if periods == 2 else "d1"))["always"]
    bounds = found.sensitivity().bounds(*shares)
    assert bounds.lower_limit < truth < bounds.upper_limit
    reached = abs(truth - found.estimate) / (bounds.upper - found.estimate)
    assert reached > (0.75 if aligned else 0.3)


@pytest.mark.parametrize("folds", [None, 3])
@pytest.mark.parametrize("model", [*MODELS, "default"])
def test_the_robustness_values_are_where_the_bounds_reach_zero(model, folds):
    result = rdr.fit(
        two_periods(frame(200), sample_weight="w", cluster="g"), MODELS.get(model), folds=folds
    )
    found = result["always - never"].sensitivity()
    assert found.bounds(0, 0)[2:] == pytest.approx(result["always - never"].conf_int())
    assert found.bounds(*[found.robustness_value] * 2).lower == pytest.approx(0, abs=1e-9)
    assert found.bounds(*[found.interval_robustness_value] * 2).lower_limit == pytest.approx(
        0, abs=1e-9
    )
    # Half a benchmark's strength is half its gain in the weights, and its bounds are those shares'.
    table = found.benchmark(["v"], [0, 0.25, 0.5])
    assert table.c_d.tolist() == pytest.approx(np.array([0, 0.5, 1]) * table.c_d[0.5])
    assert 0 == table.c_y[0] <= table.c_y[0.25] <= table.c_y[0.5] < 1
    assert table.lower[0.5] == pytest.approx(found.bounds(table.c_y[0.5], table.c_d[0.5]).lower)


def test_a_benchmark_over_two_periods_against_two_separate_fits():
    data = frame(600).assign(y=lambda d: d.y + d.v / 2, x2=lambda d: d.x2 + d.v / 5)
    full, lesser = (
        rdr.fit(two_periods(data, covariates=[early, ["x2"]]), rdr.Linear())["always"]
        for early in (["x1", "v"], ["x1"])
    )

    def unexplained(found, t):
        response = data.y if t else found.regression(data.assign(d1=1, d2=1))
        return np.square(response - found.regression(data, t)).mean()

    gain_y = max(unexplained(lesser, t) / unexplained(full, t) - 1 for t in (0, 1))
    gain_d = max(
        np.square(full.weights(t) - lesser.weights(t)).sum() / np.square(lesser.weights(t)).sum()
        for t in (0, 1)
    )
    row = full.sensitivity().benchmark("v", 1).iloc[0]
    assert row.c_d == pytest.approx(gain_d)
    assert row.c_y == pytest.approx(min((1 + gain_d) / (1 - gain_d) * gain_y, 1))


def test_a_benchmark_tells_a_confounder_from_noise_wherever_the_rows_lie():
    data, model = frame(1500).assign(noise=lambda d: d.w), fixed(solver=rdr.Nystrom(60))
    with dask.config.set(scheduler="synchronous"):
        designs = (effect(rows, covariates=["x1", "v", "noise"]) for rows in (data, parted(data)))
        found, on_dask = (rdr.fit(one, model)["effect"].sensitivity() for one in designs)
        pd.testing.assert_frame_equal(
            on_dask.benchmark("x1", 1), found.benchmark("x1", 1), atol=0.02
        )
    assert found.benchmark("noise", 1).c_y.item() < 0.02 < 0.2 < found.benchmark("x1", 1).c_y.item()
    weights = found.benchmark("noise", 1).c_d.item(), found.benchmark("x1", 1).c_d.item()
    assert 0 < weights[0] < weights[1]
    assert len(found.plot(benchmark="x1").get_legend().get_texts()) == 5


def test_a_group_has_the_bound_of_its_own_fit():
    data = frame(400).assign(s=np.arange(400) % 4)
    inside = rdr.fit(effect(data, by="s"), rdr.Linear("C(s) * (d1 + x1 + v)"))["effect | s=1"]
    alone = rdr.fit(effect(data[data.s == 1]), rdr.Linear())["effect"]
    assert inside.sensitivity().robustness_value == pytest.approx(
        alone.sensitivity().robustness_value
    )


def test_refusals():
    result = rdr.fit(effect(), rdr.Linear())
    found = result["effect"].sensitivity()
    doses = rdr.fit(
        rdr.dose_response(frame(), outcome="y", treatment="x1", doses=[0]), rdr.Linear()
    )
    assert doses["slope"].sensitivity().robustness_value > 0
    for action, message in [
        ((result["treated"] / result["control"]).sensitivity, "not a weighted sum"),
        (doses["mean at 0"].sensitivity, "sets a continuous dose"),
        (lambda: found.bounds(3, 3), "For 3%, pass 0.03"),
        (lambda: found.benchmark("d1"), "not a covariate"),
        (lambda: found.benchmark("x1", 500), "would explain all"),
    ]:
        with pytest.raises(rdr.InputError, match=message):
            action()


OLS, NORMAL = rdr.Linear(), NOISES["normal"]


def test_a_two_period_panel_has_the_robustness_of_its_differences():
    data = long_panel(np.random.default_rng(0), NORMAL, 2 * (np.arange(500) < 150), periods=2)
    changes = data.assign(y=data.groupby("id").y.diff(), d=data["first"] > 0).dropna()
    roles = {"outcome": "y", "treatment": "d", "target": "treated"}
    found, wanted = (
        rdr.fit(design, OLS)["effect"].sensitivity()
        for design in (did(data), rdr.treatment_effect(changes, **roles))
    )
    assert found.robustness_value == pytest.approx(wanted.robustness_value)
    assert found.bounds(0.1, 0.1) == pytest.approx(wanted.bounds(0.1, 0.1), abs=0.005)

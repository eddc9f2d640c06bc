"""Limited histories, discounted rewards and stochastic regimes."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import kernel_rdr as rdr
from kernel_rdr.cli.main import main

from helpers import fixed, frame, numbers, parted, two_periods

pytestmark = pytest.mark.expects("extrapolation")


def markov(periods, rows=300, seed=0):
    """Under any regime, the reward r_t has the mean E x_t + E d_t, and x_{t+1} half of that."""
    rng = np.random.default_rng(seed)
    columns, x = {"sex": rng.integers(2, size=rows)}, rng.normal(size=rows)
    for t in range(periods):
        d = 1 * (rng.random(rows) < expit(x / 2))
        columns |= {f"x{t}": x, f"d{t}": d, f"r{t}": x + d + rng.normal(size=rows)}
        columns[f"c{t}"] = 1 * (rng.random(rows) > 0.05)
        x = (x + d) / 2 + 0.6 * rng.normal(size=rows)
    return pd.DataFrame(columns)


def over(periods, data, **changes):
    steps = range(periods)
    roles = {"treatments": [f"d{t}" for t in steps], "covariates": [[f"x{t}"] for t in steps]}
    return rdr.time_varying(data, **{"outcome": f"r{periods - 1}", **roles, **changes})


@pytest.mark.expects("imbalance")
def test_a_stage_holds_its_last_periods_and_what_lasts():
    data = markov(4).assign(
        age=lambda f: f.r0.where(f.c0 == 1), g=lambda f: f.index % 2, m=lambda f: f.index % 7
    )
    design = over(
        4, data, history=2, baseline=["sex", "age"], by="g", modifiers=["m"], missing="keep"
    )
    lasting = {"sex", "age", "age missing", "g", "m"}
    assert [set(stage.labels) - lasting for stage in design.stages] == [
        {f"{kind}{s}" for kind in "xd" for s in range(max(t - 1, 0), t + 1)} for t in range(4)
    ]
    assert all(lasting <= set(stage.labels) for stage in design.stages)
    assert np.isfinite(numbers(rdr.fit(design, fixed()))).all()


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_one_period_of_history_equals_stages_built_by_hand(held):
    data, model = markov(6), rdr.Linear(penalty=0.05)
    inputs = [data[[f"x{t}", f"d{t}"]].to_numpy() for t in range(6)]
    stages = [rdr.Stage(z, {"on": z * [1, 0] + [0, 1]}, treatments=[1]) for z in inputs]
    found = rdr.fit(over(6, held(data), history=1, regimes={"on": (1,) * 6}), model)
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(rdr.Design(stages, data.r5), model)))
    assert found.diagnostics().followers.tolist() == [z[:, 1].sum() for z in inputs]


def test_a_history_as_long_as_the_study_changes_nothing():
    found, wanted = (rdr.fit(two_periods(history=h), fixed()) for h in (5, None))
    np.testing.assert_array_equal(numbers(found), numbers(wanted))


def test_a_policy_sees_its_stages_columns_only():
    seen = []
    over(
        3,
        markov(3),
        history=1,
        baseline=["sex"],
        regimes={"p": lambda f, d: seen.append([*f]) or 1},
    )
    assert seen[-1] == ["sex", "x2", "d2"]
    with pytest.raises(rdr.InputError, match=r"reads column 'x0'.*baseline"):
        over(3, markov(3), history=1, regimes={"p": lambda f, d: 1 * (f["x0"] > 0)})


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("discount", [0, 0.8, 1])
def test_discounted_rewards_have_their_known_mean(held, discount):
    data, regimes = (
        markov(5, 6000),
        {"never": (0,) * 5, "always": (1,) * 5, "some": rdr.Stochastic({0: 0.7, 1: 0.3})},
    )
    for t in range(5):
        data.loc[
            data[f"c{t}"] == 0, [f"{k}{s}" for s in range(t + 1, 5) for k in "xdrc"] + [f"r{t}"]
        ] = np.nan
    rewards, flags = ([f"{kind}{t}" for t in range(5)] for kind in "rc")
    design = over(
        5,
        held(data),
        outcome=rewards,
        observed=flags,
        discount=discount,
        history=1,
        regimes=regimes,
    )
    result = rdr.fit(design, rdr.Linear())
    for name, share in {"never": 0, "always": 1, "some": 0.3}.items():
        truth = sum(discount**t * share * (2 - 0.5**t) for t in range(5))
        assert abs(result[name].estimate - truth) < 3 * result[name].std_error < 0.3


def test_a_discounted_sum_is_the_sum_of_its_horizons():
    data = markov(3).assign(r0=lambda f: f.x1)
    design = over(3, data, outcome=["x1", "r1", "r2"], discount=0.5)
    result = rdr.fit(design, fixed(riesz_penalty=0.03))
    each = [rdr.fit(over(t + 1, data), fixed(riesz_penalty=0.03))["always"] for t in range(3)]
    for name in ("estimate", "plug_in", "balancing", "influence"):
        np.testing.assert_allclose(
            getattr(result["always"], name),
            sum(0.5**t * getattr(e, name) for t, e in enumerate(each)),
            atol=1e-12,
        )
    assert rdr.check_identities(result).passed


def test_a_sum_of_rewards_of_zero_or_one_is_no_risk():
    data = markov(3).assign(r0=1, r1=lambda f: 1 * (f.r1 > -1), r2=lambda f: 1 * (f.index < 2))
    found = rdr.fit(over(3, data, outcome=["r0", "r1", "r2"], discount=1), rdr.Linear())["always"]
    assert 1.8 < found.conf_int()[0] < found.estimate < found.conf_int()[1] < 2.1


def test_treating_a_share_at_random_adds_that_share_of_the_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    d = 1 * (rng.random(1500) < expit(x))
    data = pd.DataFrame({"x0": x, "d0": d, "r0": 2 * d + 2 * x + rng.normal(size=1500)})
    result = rdr.fit(
        over(1, data, regimes={"none": (0,), "some": rdr.Stochastic({0: 0.7, 1: 0.3}), "all": (1,)})
    )
    assert not result.doubts
    assert abs(result["some - none"].estimate - 0.6) < 2.5 * result["some - none"].std_error
    assert result["some - none"].estimate == pytest.approx(0.3 * result["all - none"].estimate)
    assert (
        "Stochastic" in rdr.fit(over(1, data, regimes={"p": lambda f, d: 0.3}), fixed()).warnings[0]
    )


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("events", [False, True])
def test_a_mixture_is_the_weighted_mean_of_its_paths_and_a_sure_one_is_a_policy(held, events):
    def rule(seen, name):
        return 1 * (seen["x1"] > 0)

    paths = {f"{a}{b}": lambda f, d, v=(a, b): v[d == "d2"] for a, b in np.ndindex(2, 2)}
    regimes = paths | {"rule": rule, "coin": rdr.Stochastic({0: 0.75, 1: lambda f, d: 0.25})}
    regimes["sure"] = rdr.Stochastic({0: lambda f, d: 1 - rule(f, d), 1: rule})
    data = frame(300).assign(e1=lambda f: 1 * (f.v > 1), e2=lambda f: 1 * (f.y > 1))
    design = two_periods(held(data), regimes=regimes, outcome=["e1", "e2"] if events else "y")
    table = rdr.fit(design, rdr.Linear(penalty=0.1)).summary()
    table = table.rename(lambda name: name.removesuffix(" at 2"))
    np.testing.assert_allclose(table.loc["sure"], table.loc["rule"])
    assert table.estimate["coin"] == pytest.approx(table.estimate[[*paths]] @ [9, 3, 3, 1] / 16)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"history": 0}, "history=0"),
        ({"history": 1.5}, "history=1.5"),
        ({"baseline": ["x1"]}, "baseline lists 'x1'"),
        ({"discount": 0.9}, "discount needs an outcome for each period"),
        ({"outcome": ["r0", "r1"], "discount": 2}, "from 0 to 1"),
        ({"outcome": ["r0", "r1"], "discount": 1, "competing": ["c0", "c1"]}, "no competing"),
        ({"outcome": ["r0", "r1"], "discount": 1, "quantiles": [0.5]}, "not a reward"),
        ({"outcome": ["r0", "c0", "r1"], "discount": 1, "history": 1}, "period 3 without a column"),
        ({"regimes": {"s": rdr.Stochastic({0: 0.5, 2: 0.5})}}, "never occurs"),
        ({"regimes": {"s": rdr.Stochastic({1: lambda f, d: 0.3})}}, "sum to 0.3"),
        (
            {"regimes": {"s": rdr.Stochastic({0: lambda f, d: 1 - f.x0, 1: lambda f, d: f.x0})}},
            "from 0 to 1",
        ),
    ],
)
def test_bad_arguments_are_named(changes, named):
    with pytest.raises(rdr.InputError, match=named):
        over(2, markov(2), **changes)


@pytest.mark.parametrize(
    "chances", [{}, 0.3, {1: 0.3}, {0: 1.5, 1: -0.5}, {0: np.nan, 1: 1}, {1: "all"}]
)
def test_chances_are_checked_at_once(chances):
    with pytest.raises(rdr.InputError, match="Stochastic"):
        rdr.Stochastic(chances)


@pytest.mark.parametrize("long", [False, True])
def test_the_command_line_has_all_three(long, tmp_path, capsys):
    data = markov(3).rename_axis("id").reset_index()
    flags = "--outcome r0,r1,r2 --treatments d0,d1,d2 --covariates x0;r0,x1;r1,x2 --baseline sex"
    saved = data
    if long:
        saved = pd.wide_to_long(data, list("xdrc"), "id", "t").reset_index()
        flags = "--outcome r --treatments d --covariates x,sex --unit id --time t"
    saved.to_csv(tmp_path / "a.csv", index=False)
    flags += " --history 1 --discount 0.9 --regimes some=0:0.7,1:0.3 --model linear --json"
    assert main(["time-varying", str(tmp_path / "a.csv"), *flags.split()]) == 0
    design = over(
        3,
        data,
        outcome=["r0", "r1", "r2"],
        covariates=[["x0"], ["r0", "x1"], ["r1", "x2"]],
        history=1,
        baseline="sex",
        discount=0.9,
        regimes={"some": rdr.Stochastic({0: 0.7, 1: 0.3})},
    )
    found = json.loads(capsys.readouterr().out)["estimates"]["some"]["estimate"]
    assert found == pytest.approx(rdr.fit(design, rdr.Linear())["some"].estimate)

"""Layouts that real studies have, each with its right value."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import kernel_rdr as rdr

from helpers import codes, effect, fixed, frame, numbers, parted, two_periods, warns

OLS = rdr.Linear()
FOLLOWED = {"time": "stop", "event": "event", "entry": "start", "treatment": "d", "horizons": [5]}


def people(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    x, d = rng.integers(2, size=(2, n))
    dies = rng.exponential(1 / np.where(x, 0.6, 0.05))
    data = {"id": range(n), "x": x, "d": d, "start": 0.0, "stop": dies.clip(max=6)}
    return pd.DataFrame(data).assign(event=1 * (dies < 6), site=np.arange(n) % 50)


def cut(data, step=1.0):
    rows = data.loc[data.index.repeat(np.ceil(data.stop / step))].copy()
    rows["start"] = step * rows.groupby("id").cumcount()
    last = rows.stop <= rows.start + step
    rows = rows.assign(event=rows.event * last, stop=rows.stop.where(last, rows.start + step))
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("more", [{}, {"cluster": "site", "by": "x"}, {"entry": None}], ids=str)
@pytest.mark.expects("no_interaction")
def test_cutting_the_follow_up_changes_nothing(more, held, one_thread):
    roles = FOLLOWED | {"covariates": "x"} | more
    wanted = rdr.fit(rdr.survival(people(), **roles), OLS)
    found = rdr.fit(rdr.survival(held(cut(people(), 0.7)), **roles, unit="id"), OLS)
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-9)
    assert found["treated at 5"].estimate == pytest.approx(0.586, abs=0.04)


def test_what_changes_between_a_persons_rows():
    rows, roles = cut(people(300)), FOLLOWED | {"unit": "id", "covariates": "x"}
    wanted = numbers(rdr.fit(rdr.survival(rows, **roles), OLS))
    later = rdr.fit(rdr.survival(rows.assign(x=rows.x + rows.start), **roles), OLS)
    np.testing.assert_allclose(numbers(later), wanted)
    assert "first value is used of what changes over time: 'x'" in str(later)
    after = rows.query("event == 1").assign(start=lambda own: own.stop, stop=9.0)
    np.testing.assert_allclose(
        numbers(rdr.fit(rdr.survival(pd.concat([rows, after]), **roles), OLS)), wanted
    )
    with pytest.raises(rdr.InputError, match=r"'d' varies within.*time_varying"):
        rdr.survival(rows.assign(d=rows.start > 2), **roles)
    with pytest.raises(rdr.InputError, match="overlap or leave a gap"):
        rdr.survival(rows.query("start != 1"), **roles)


def test_rows_that_chain_within_a_cluster_warn():
    with warns("chained_rows", "unit='id'"):
        rdr.fit(rdr.survival(cut(people(300)), **FOLLOWED, cluster="id"), OLS)
    assert not rdr.survival(people(300), **FOLLOWED, cluster="site").question.doubts


@pytest.mark.parametrize(("staying", "code"), [(0, "not_identified"), (4, "thin_risk_set")])
@pytest.mark.expects("thin_risk_set")
def test_a_risk_set_that_empties_in_mid_follow_up(staying, code):
    rng = np.random.default_rng(0)
    d, late = np.arange(1200) % 2, np.arange(1200) % 4 == 1
    leaves = np.where((d == 1) & ~late & (np.arange(1200) >= 4 * staying), 2, 10)
    dies = 5 * late + rng.exponential(10, 1200)
    data = pd.DataFrame({"d": d, "start": 5.0 * late, "stop": np.minimum(dies, leaves)})
    data["event"] = dies < leaves
    with warns(code, "From stop = 2 to 5"):
        result = rdr.fit(rdr.survival(data, **FOLLOWED | {"horizons": [1, 8]}), OLS)
    assert ("not_identified" in codes(result)) == (not staying)
    for doubt in result.doubts:
        if doubt.code == "not_identified":
            assert "effect at 8" in doubt.estimands
            assert "effect at 1" not in doubt.estimands
    assert not rdr.survival(data, **FOLLOWED | {"horizons": [2]}).question.doubts


@pytest.mark.parametrize(("rates", "sign"), [((1, 0.02), -1), ((0.02, 1), 1), ((0.3, 0.3), 0)])
def test_censoring_that_follows_a_covariate_within_a_period(rates, sign):
    data, rng = people(600), np.random.default_rng(1)
    leaves = rng.exponential(1 / np.where(data.x, *rates))
    data = data.assign(event=data.event * (data.stop < leaves), stop=np.minimum(data.stop, leaves))
    design = rdr.survival(
        data, **FOLLOWED | {"entry": None, "horizons": [3]}, covariates=["x", "site"]
    )
    found = [one.message for one in design.question.doubts if one.code == "uneven_censoring"]
    assert len(found) == abs(sign)
    assert all("'x'" in text and f"about {'+' if sign > 0 else '-'}0.0" in text for text in found)


def confounded(n, varying=0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    d = 1 * (rng.random(n) < expit(x))
    return pd.DataFrame({"x": x, "d": d, "y": x + d * (1 + varying * x) + rng.normal(size=n)})


def single(data, **more):
    return rdr.treatment_effect(data, outcome="y", treatment="d", covariates="x", **more)


def offered(caught):
    """The model that a warning offers."""
    return rdr.Linear(str(caught[0].message).partition("Linear('")[2].partition("')")[0])


def test_quantiles_under_a_line_warn_with_a_formula_that_works():
    design = single(confounded(20_000), quantiles=[0.1, 0.5, 0.9])
    with warns("imbalance") as caught:
        rdr.fit(design, OLS)
    found = rdr.fit(design, offered(caught)).summary().filter(like="effect at", axis=0)
    assert (abs(found.estimate - 1) < 2.5 * found.std_error).all()


def test_cross_sections_whose_trend_follows_a_covariate():
    rng = np.random.default_rng(0)
    g, t = rng.integers(2, size=(2, 4000))
    x = rng.normal(size=4000) + g
    data = pd.DataFrame(
        {"g": 2 * g, "t": t + 1, "x": x, "y": x * t + g * t + rng.normal(size=4000)}
    )
    design = rdr.difference_in_differences(
        data, outcome="y", time="t", first_treated="g", covariates="x"
    )
    with warns("imbalance") as caught:
        assert rdr.fit(design, OLS)["effect"].estimate > 1.7
    for model in (offered(caught), rdr.Linear("cell + x*t")):
        found = rdr.fit(design, model)["effect"]
        assert abs(found.estimate - 1) < 2.5 * found.std_error


@pytest.mark.expects("imbalance")
def test_an_additive_model_cannot_say_who_benefits():
    data = confounded(4000, varying=1)
    with warns("no_interaction") as caught:
        rdr.fit(single(data), OLS)["effect"].conditional_int(data)
    found = rdr.fit(single(data), offered(caught))["effect"].conditional(data)
    assert np.abs(found - 1 - data.x).mean() < 0.1
    with warns("no_interaction", "'x'"):
        rdr.targeting(single(data), OLS, priority="x")
    autoc = rdr.targeting(single(data), offered(caught), priority="x")["autoc"]
    assert abs(autoc.estimate - 0.9) < 2.5 * autoc.std_error


def panel(starts=(4, 7, np.inf), periods=6, seed=0):
    """The effect is 2, and shows one period early."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"id": range(600), "g": np.resize(starts, 600), "x": rng.normal(size=600)})
    rows = units.merge(pd.DataFrame({"t": range(1, periods + 1)}), how="cross")
    y = rows.x + rows.t + 2 * (rows.t >= rows.g - 1) + 0.3 * rng.normal(size=len(rows))
    return rows.assign(y=y, d=1 * (rows.t >= rows.g))


def did(data, **more):
    roles = {"outcome": "y", "time": "t", "unit": "id", "treatment": "d", "anticipation": 1}
    return rdr.fit(rdr.difference_in_differences(data, **roles | more), OLS)


@pytest.mark.parametrize("comparison", ["never", "not_yet"])
def test_a_unit_that_adopts_just_after_its_last_row_is_no_comparison(comparison):
    leaving = panel((3, 5, np.inf)).query("g != 5 or t < 5")
    for data in (panel(), leaving):
        found = did(data, missing="keep", comparison=comparison)
        assert found["effect"].estimate == pytest.approx(2, abs=0.08)
        assert "may adopt just after its last row" in str(found)
    with warns("unseen_adoption"):
        did(panel((6, np.inf)), comparison=comparison)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_a_panels_covariate_is_its_first_value_before_adoption(held, one_thread):
    data, note = panel(), "first value is used of what changes over time: 'x'"
    wanted = did(held(data), covariates="x")
    blank = data.assign(x=(data.x + 9 * (data.t > 2) * data.x**2).where(data.t > 1))
    found = did(held(blank), covariates="x")
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-9)
    assert note in str(found)
    assert note not in str(wanted)
    with pytest.raises(rdr.InputError, match="'x' in 200 units"):  # Theirs would follow adoption.
        did(held(data.assign(x=(data.x + data.t).where(data.t > 3))), covariates="x")


def test_a_missing_wave_and_a_panel_that_is_none():
    data = panel().assign(y=lambda own: own.y.where(own.t != 1))
    with pytest.raises(rdr.InputError, match="'y' is missing for every unit where 't' is 1"):
        did(data)
    assert did(data, missing="keep")["effect"].estimate == pytest.approx(2, abs=0.08)
    with pytest.raises(rdr.InputError, match="unit=None"):
        did(panel().assign(id=range(3600)), treatment=None, first_treated="g")


@pytest.mark.parametrize("role", ["cluster", "sample_weight"])
def test_gaps_in_a_covariate_that_is_also_the_cluster_or_the_weight(role):
    data = frame(200).assign(k=lambda own: (1 + own.index % 40).where(own.index % 23 > 0))
    roles = {"covariates": ["x1", "k"], role: "k"}
    found = rdr.fit(effect(data, missing="keep", **roles), fixed())
    np.testing.assert_allclose(
        numbers(found), numbers(rdr.fit(effect(data.dropna(), **roles), fixed()))
    )


@pytest.mark.parametrize("levels", [(1, 2), (-1, 1), ("near", "far")])
def test_an_instrument_needs_no_zero(levels):
    data = confounded(500).assign(z=np.arange(500) % 2)
    data["d"] += data.z
    found, wanted = (
        rdr.fit(rdr.instrument(own, outcome="y", treatment="d", instrument="z"), OLS)["effect"]
        for own in (data.assign(z=np.array(levels)[data.z]), data)
    )
    assert found.conf_int() == pytest.approx(wanted.conf_int())


@pytest.mark.parametrize("cell", ["0x1F", "0XFF"])
def test_a_late_hexadecimal_cell_is_no_number(cell, tmp_path):
    text = "a,b\n" + "".join(f"{j},{j % 7}\n" for j in range(3000)) + f"{cell},1\n"
    (path := tmp_path / "data.csv").write_text(text)
    with pytest.raises(rdr.InputError, match=cell):
        rdr.read_table(path, columns=["a"])


@pytest.mark.parametrize("held", [lambda t: t, lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)])
def test_arrow_dictionaries_and_string_views(held):
    data, order = confounded(90), ["none", "low", "high"]
    table = pa.table(data).set_column(
        1, "d", pa.DictionaryArray.from_arrays(np.arange(90) % 3, order)
    )
    table = table.append_column("s", pa.array(["a", "b"] * 45, pa.string_view()))
    design = rdr.treatment_effect(
        held(table), outcome="y", treatment="d", covariates=["x", "s"], control="none"
    )
    assert list(design.chains) == order
    assert "s=b" in design.stages[0].labels


def test_a_wide_modifier_is_told_only_what_works():
    for levels in (30, 200):
        data = confounded(2000).assign(m=pd.Categorical(np.arange(2000) % levels))
        with pytest.raises(rdr.InputError, match="Merge") as error:
            single(data, modifiers="m")
        assert ("by=" in str(error.value)) == (levels == 30)


def test_many_skewed_columns_leak_no_warning_of_pytorch():
    data = confounded(150).join(pd.DataFrame(np.random.default_rng(0).lognormal(size=(150, 105))))
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates=["x", *range(105)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdr.EstimationWarning)
        assert np.isfinite(numbers(rdr.fit(design))).all()


def test_the_balance_before_a_shift_is_that_of_all_rows():
    data = frame(300).assign(d1=lambda own: (own.x1.rank() // 75).clip(upper=2))
    data.loc[data.x1.idxmax(), "d1"] = 3
    regimes = {"raised": lambda seen, name: (seen[name] + 1).clip(upper=3)}
    design = rdr.time_varying(
        data, outcome="y", treatments=["d1"], covariates=["x1"], regimes=regimes
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdr.EstimationWarning)
        table = rdr.fit(design, OLS).balance().set_index("covariate")
    assert table.before["x1"] == pytest.approx(0, abs=1e-9)


def _any_study(rng):
    """A small frame, with any design and any options."""
    n = int(rng.choice([6, 15, 40, 80]))
    data = frame(n, seed=int(rng.integers(1000))).assign(s=rng.choice(["a", "b"], n), id=range(n))
    data["d1"] = rng.choice([data.d1, np.arange(n) == 0, np.arange(n) % 3])
    data["y"] = rng.choice([data.y, data.y > 1, np.zeros(n), data.y.round()])
    data = data.assign(t=rng.exponential(3, n).round(rng.integers(2)), e=rng.random(n) < 0.5)
    options = {"by": "s", "modifiers": "v", "cluster": "g", "sample_weight": "w"}
    options = {name: value for name, value in options.items() if rng.random() < 0.25}
    if rng.random() < 0.3:
        data.loc[rng.integers(n, size=2), rng.choice(["x1", "y", "g", "w", "s"])] = np.nan
        options["missing"] = rng.choice(["keep", "drop"])
    one = {"treatment": "d1", "covariates": ["x1", "w"][: rng.integers(3)], **options}
    long = pd.concat([data.assign(k=k, y=data.y + k, a=3 * data.d2) for k in (1, 2, 3)])
    unit = {"unit": "id" if rng.random() < 0.6 else None}
    makers = [
        lambda: rdr.treatment_effect(data, outcome="y", **one),
        lambda: rdr.treatment_effect(data, outcome="y", **one, quantiles=0.5, target="treated"),
        lambda: rdr.propensity(rdr.treatment_effect(data, outcome="y", **one)).overlap(),
        lambda: rdr.propensity(rdr.survival(data, time="t", event="e", **one)).trimmed(0.2),
        lambda: rdr.survival(data, time="t", event="e", **one, **unit),
        lambda: rdr.mediation(data, outcome="y", mediators="x2", **one),
        lambda: rdr.surrogate(data, data.copy(), outcome="y", surrogates="x2", **one),
        lambda: rdr.instrument(data, outcome="y", instrument="d2", **one),
        lambda: rdr.dose_response(data, outcome="y", **one | {"treatment": "x2"}),
        lambda: two_periods(data, **options),
        lambda: rdr.difference_in_differences(
            long, outcome="y", time="k", first_treated="a", **unit, **one | {"treatment": None}
        ),
    ]
    return makers[rng.integers(len(makers))](), data


def _ask_everything(result, data):
    found = result[result.design.headline]
    for ask in (result.ratios, result.balance, lambda: 1 / found, lambda: found.conditional(data)):
        with suppress(rdr.InputError):
            repr(ask())


@pytest.mark.parametrize("seed", range(6))
def test_no_design_option_and_model_raises_anything_but_an_input_error(seed):
    models = [None, OLS, OLS, fixed(), fixed(solver=rdr.Nystrom(5)), rdr.Linear(penalty=0.1)]
    fitted = 0
    for rng in np.random.default_rng(seed).spawn(20):
        with warnings.catch_warnings(), suppress(rdr.InputError):
            warnings.simplefilter("ignore", rdr.EstimationWarning)
            design, data = _any_study(rng)
            result = rdr.fit(design, models[rng.integers(6)], folds=rng.choice([None, None, 2]))
            fitted += bool(str(result) and result.to_dict())
            _ask_everything(result, data)
    assert fitted >= 5


def test_a_formula_is_not_offered_twice():
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    d = rng.binomial(1, np.where(abs(x) > 1, 0.8, 0.2))
    design = single(
        pd.DataFrame({"x": x, "d": d, "y": 4 * (abs(x) > 1) + d + rng.normal(size=3000)})
    )
    with warns("imbalance") as caught:
        rdr.fit(design, OLS)
    with warns("imbalance", "the default KernelRidge"):
        rdr.fit(design, offered(caught))

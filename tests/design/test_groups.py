"""Effects by group."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kernel_rdr as rdr

import questions
from helpers import MODELS, effect, fixed, frame, numbers, parted, public_data, two_periods, warns

pytestmark = pytest.mark.usefixtures("one_thread")

DATA = frame(400).assign(k=np.array(["a", "b", "c"])[np.arange(400) % 3], s=np.arange(400) % 2)
MEDIATION = {"outcome": "y", "treatment": "d1", "mediators": ["x2"]}
SURROGATE = {"outcome": "y", "treatment": "d1", "surrogates": ["x2"]}
DESIGNS = {
    "effect": (lambda d, **k: effect(d, covariates=["x1"], **k), "d1 * x1"),
    "on the treated": (lambda d, **k: effect(d, covariates=[], target="treated", **k), "d1"),
    "two periods": (two_periods, "d1 * d2 + x1 + v + x2"),
    "mediation": (lambda d, **k: rdr.mediation(d, **MEDIATION, **k), "d1 * x2"),
    "surrogate": (lambda d, **k: rdr.surrogate(d, d.copy(), **SURROGATE, **k), "d1 + x2"),
    "dose": (
        lambda d, **k: rdr.dose_response(d, outcome="y", treatment="x1", doses=[0], **k),
        "x1",
    ),
    "instrument": (
        lambda d, **k: rdr.instrument(d, outcome="y", treatment="x2", instrument="d1", **k),
        "d1",
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_saturated_formula_gives_each_groups_own_fit(name):
    build, formula = DESIGNS[name]
    model = rdr.Linear(f"k * ({formula})")
    result = rdr.fit(build(DATA, by="k", sample_weight="w"), model)
    alone = rdr.fit(build(DATA[DATA.k == "b"], sample_weight="w"), rdr.Linear(formula))
    found = result.summary().loc[[f"{estimand} | k=b" for estimand in alone]]
    np.testing.assert_allclose(found.estimate, alone.summary().estimate, atol=1e-8)
    np.testing.assert_allclose(found.std_error, alone.summary().std_error, rtol=2e-3)
    on_dask = rdr.fit(build(parted(DATA), by="k", sample_weight="w"), model)
    np.testing.assert_allclose(numbers(on_dask), numbers(result), atol=1e-8)
    assert rdr.check_identities(result).passed


@pytest.mark.parametrize("model", [*MODELS, "default"])
@pytest.mark.expects("no_interaction")
def test_the_groups_average_to_everyone(model):
    result = rdr.fit(effect(DATA, by="s", cluster="g"), MODELS.get(model), folds=3)
    mean = (result["effect | s=0"] + result["effect | s=1"]) / 2
    assert mean.estimate == pytest.approx(result["effect"].estimate, abs=0.05)


def test_the_test_of_equality_is_that_of_the_difference():
    result = rdr.fit(effect(DATA, by="s"), fixed())
    difference = result["effect | s=1"] - result["effect | s=0"]
    [(statistic, freedom, p_value)] = result.tests().values
    assert (freedom, p_value) == (1, pytest.approx(difference.p_value))
    assert statistic == pytest.approx(stats.chi2.isf(p_value, 1))
    assert f"is the same at every level of s: p = {p_value:.3f}" in str(
        pickle.loads(pickle.dumps(result))
    )
    assert [text.get_text() for text in result.plot().get_yticklabels()] == ["s=0", "s=1", "All"]


def test_the_default_does_not_pool_groups_that_look_alike():
    result = rdr.fit(questions.groups(600, 1).build())
    assert result["effect | g=3"].std_error > 2.5 * result["effect"].std_error


@pytest.mark.expects("borrowed_variance", "extrapolation")
def test_a_group_with_few_treated_rows_is_named():
    data = DATA.assign(d1=DATA.d1.where((DATA.k != "c") | (DATA.index < 20), 0))
    with warns("extrapolation", r"'treated \| k=c'.* only"):
        result = rdr.fit(effect(data, by="k"))

    assert result["effect"].std_error > 0


def test_what_cannot_show_a_difference_says_so():
    with warns("no_interaction", r"no interaction.*d1 \* C\(s\)"):
        assert rdr.fit(effect(DATA, by="s"), rdr.Linear()).tests().p_value.isna().all()
    with pytest.raises(rdr.InputError, match="qcut"):
        effect(DATA, by="v")
    for values in (DATA.s, DATA.s.to_numpy(), ["s", "v"]):
        with pytest.raises(rdr.InputError, match="name of one column"):
            effect(DATA, by=values)


def test_401k_by_quartile_of_income():
    data = public_data("pension_401k.csv")
    data["q"] = pd.qcut(data.inc, 4, labels=False) + 1
    covariates = ["age", "inc", "educ", "fsize", "marr", "twoearn", "pira", "hown"]
    roles = {"outcome": "net_tfa", "treatment": "e401", "covariates": covariates}
    result = rdr.fit(rdr.treatment_effect(data, **roles, by="q"))
    for q, (published, error) in enumerate(
        [(4316, 839), (2624, 1318), (6894, 1844), (18068, 4279)]
    ):
        assert result[f"effect | q={q + 1}"].estimate == pytest.approx(published, abs=error)
    assert result["effect"].sensitivity().robustness_value == pytest.approx(0.061, abs=0.005)


def test_a_groups_followers_and_balance_are_those_of_its_own_rows():
    both = rdr.fit(two_periods(DATA, by="s"), rdr.Linear("C(s) * (d1 * d2 + x1 + v + x2)"))
    counts = both.diagnostics().set_index("estimand").followers["always | s=1"]
    own = DATA[DATA.s == 1]
    assert counts.tolist() == [own.d1.sum(), (own.d1 * own.d2).sum()]
    before = both.balance().set_index(["estimand", "stage", "covariate"]).before
    wanted = (own.x1[own.d1 == 1].mean() - own.x1.mean()) / DATA.x1.std(ddof=0)
    assert before["always | s=1", 0, "x1"] == pytest.approx(wanted)

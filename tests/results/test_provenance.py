"""A result says how it was made."""

import json
import pickle

import gpytorch
import numpy as np
import pytest

import kernel_rdr as rdr

import questions
from helpers import effect, fixed, frame, mediation_study, parted, public_data, rbf, warns

DATA = frame(200)


@pytest.mark.expects("imbalance")
def test_the_roles_the_rows_and_the_version():
    data = DATA.assign(v=DATA.v.mask(DATA.index < 5), d1=DATA.d1.mask(DATA.index > 196))
    roles = {"sample_weight": "w", "cluster": "g", "missing": "keep", "modifiers": "v"}
    result = rdr.fit(effect(data, **roles), rdr.Linear())
    stored = json.loads(json.dumps(result.to_dict()))
    assert stored["library_version"] == rdr.__version__
    assert stored["data"] == [
        {
            "name": "data",
            "roles": {
                **{"outcome": ["y"], "treatment": ["d1"], "covariates": ["x1", "v"]},
                **{"sample_weight": ["w"], "cluster": ["g"], "modifiers": ["v"]},
            },
            "missing": "keep",
            "rows": 197,
            "dropped": 3,
            "missing_values": {"d1": 3, "v": 5},
        }
    ]
    assert "Adjusted for 'x1', 'v'; weighted by 'w'; clustered by 'g'." in str(result)


def test_a_panel_names_the_columns_of_its_long_frame():
    [origin] = rdr.fit(questions.staggered(100, 1).build(), rdr.Linear()).to_dict()["data"]
    assert (origin["roles"]["outcome"], origin["roles"]["unit"]) == (["y"], ["id"])


def test_a_result_from_dask_says_why_it_cannot_be_pickled():
    result = rdr.fit(effect(parted(DATA)), rdr.Linear())
    for held in (result, result["effect"]):
        with pytest.raises(TypeError, match=r"from a Dask frame.*to_dict"):
            pickle.dumps(held)
    assert pickle.loads(pickle.dumps(result.model)) == result.model


def test_lengthscales_are_in_the_columns_units():
    given = rdr.fit(effect(DATA), fixed(kernel=gpytorch.kernels.ScaleKernel(rbf(2.0))))
    assert given.stages[0].lengthscales["x1"] == pytest.approx(2 * DATA.x1.std(ddof=0))
    plain, wide = (
        rdr.fit(effect(DATA.assign(x1=unit * DATA.x1))).stages[0].lengthscales for unit in (1, 1024)
    )
    assert wide == pytest.approx(plain | {"x1": 1024 * plain["x1"]}, rel=1e-3)
    assert 0.1 < plain["x1"] < 100


def test_an_ill_conditioned_least_squares_part_is_marked():
    roles = {"outcome": "re78", "treatment": "treat", "covariates": ["age", "educ", "re74", "re75"]}
    design = rdr.treatment_effect(public_data("lalonde_cps3.csv"), **roles)
    with warns("ill_conditioned"):
        assert "ill-conditioned" in str(rdr.decompose(rdr.fit(design, fixed()), "effect"))
    assert not rdr.decompose(rdr.fit(design, rdr.Linear(penalty=0.1)), "effect").ill_conditioned


def test_a_plot_has_the_effects_or_the_estimands_that_are_named():
    result = rdr.fit(mediation_study().design, rdr.Linear())
    usual, named = (
        [label.get_text() for label in ax.get_yticklabels()]
        for ax in (result.plot(), result.plot(estimands=["y11", "total"]))
    )
    assert (usual, named) == (list(result)[4:], ["y11", "total"])
    with pytest.raises(rdr.InputError, match="no estimand 'totl'"):
        result.plot(estimands="totl")
    assert np.isfinite(result.plot(estimands="total").get_xlim()).all()


OLS = rdr.Linear()


def test_a_result_says_which_level_is_which():
    data = frame().assign(d1=lambda d: np.where(d.d1, "drug", "placebo"))
    result = rdr.fit(effect(data, control="placebo"), OLS)
    assert "Control is d1 = 'placebo', and treated is d1 = 'drug'." in str(result)
    levels = {"control": "placebo", "treated": "drug"}
    assert result.to_dict()["treatment"] == {"name": "d1", "levels": levels}

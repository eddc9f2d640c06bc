"""Refusals, by their wording."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from helpers import effect, fixed, frame, two_periods


def spoilt(column, value, rows=(3, 4), dtype=float):
    data = frame().astype({column: dtype})
    data.loc[list(rows), column] = value
    return data


def polars(data):
    return pl.DataFrame(data.to_dict("list"))


def mediation(data, **changes):
    return rdr.mediation(data, **{"outcome": "y", "treatment": "d1", "mediators": "x2", **changes})


def surrogate(trial, study, **changes):
    return rdr.surrogate(trial, study, outcome="y", treatment="d1", surrogates=["x2"], **changes)


def peeking(seen, name):
    return seen["x2"] > 0


Z = np.zeros((5, 2))
REFUSALS = [
    (lambda: effect(outcome="Y "), "no column 'Y '. Did you mean 'y'"),
    (lambda: effect(covariates=["x11"]), "Did you mean 'x1'"),
    (lambda: effect(covariates=["income"]), "Choose from 'x1'"),
    (lambda: effect(outcome=frame().y), "outcome takes a column's name"),
    (lambda: effect(covariates=frame()[["x1"]]), "names of columns"),
    (lambda: effect(spoilt("v", np.nan)), "'v' in 2 rows.*missing='drop'"),
    (lambda: effect(polars(spoilt("v", np.nan))), "'v' in 2 rows"),
    (lambda: effect(polars(spoilt("v", None, dtype=object))), "'v' in 2 rows"),
    (lambda: effect(spoilt("d1", pd.NA, dtype="Int64")), "'d1' in 2 rows"),
    (lambda: effect(spoilt("y", -np.inf), missing="drop"), "'y' is infinite in 2 rows"),
    (lambda: effect(frame().assign(v=np.nan), missing="drop"), "'v' in 90 rows.*Fewer than two"),
    (lambda: effect(spoilt("v", "refused", dtype=object)), "'v' mixes types: 'refused' in 2 rows"),
    (lambda: effect(spoilt("v", "refused", dtype=str)), "except for 'refused' in 2 rows"),
    (lambda: effect(spoilt("c1", ".", dtype=str), covariates="c1"), "except for '.'"),
    (lambda: effect(frame().astype({"g": str}), covariates="g"), "whole numbers, stored as text"),
    (lambda: effect(frame().assign(v=[f"p{i}" for i in range(90)])), "identifier"),
    (lambda: effect(frame().assign(v=pd.date_range("2020", periods=90))), "'v' holds datetime"),
    (lambda: effect(frame().assign(y=["high", "low"] * 45)), "'y' must be numeric"),
    (lambda: effect(covariates=["x1", "d1"]), "'d1' has two roles, treatment and covariates"),
    (lambda: effect(covariates=["x1", "x1"]), "listed twice"),
    (lambda: effect(sample_weight="y"), "two roles"),
    (lambda: effect(frame().rename(columns={"x2": "v"})), "several columns named 'v'"),
    (lambda: effect(frame().assign(d1=1)), "no other level occurs"),
    (lambda: effect(control=2), "control=2 never occurs"),
    (lambda: effect(frame().assign(c1=lambda d: d.d1), observed="c1"), "Level 0 .* never occurs"),
    (lambda: effect(frame().assign(d1=["a", "b"] * 45)), "unclear which level.*control='a'"),
    (lambda: effect(frame().assign(d1=[1, 2] * 45)), "unclear which level"),
    (lambda: effect(treatment="x2"), "90 different values"),
    (lambda: effect(frame()[:0]), "data is empty"),
    (lambda: effect(polars(frame()).head(0)), "data is empty"),
    (lambda: effect(polars(frame()).lazy()), "Collect a lazy frame"),
    (lambda: effect(frame().to_numpy()), "pandas or Polars"),
    (lambda: effect(target="treatd"), "Did you mean 'treated'"),
    (lambda: effect(target=frame()[["x1"]]), "target has no column 'v'"),
    (lambda: effect(target=frame().assign(v="a")), "numbers in one frame"),
    (lambda: effect(missing="ignore"), "'error', 'keep' or 'drop'"),
    (lambda: effect(spoilt("w", -1), sample_weight="w"), "negative in 2 rows"),
    (lambda: effect(frame().assign(w=0), sample_weight="w"), "zero in every row"),
    (lambda: effect(frame().assign(g=1), cluster="g"), "several clusters"),
    (lambda: effect(cluster=["g", "c1"]), "2 names for 1 frame"),
    (lambda: effect(observed="g"), "Recode it as 1"),
    (lambda: mediation(frame(), mediators=[]), "mediators is empty"),
    (lambda: mediation(frame().assign(d1=[0, 1, 2] * 30)), "two levels"),
    (lambda: surrogate(frame(), frame().drop(columns="x2")), "observational has no column 'x2'"),
    (lambda: surrogate(frame().drop(columns="w"), frame(), sample_weight="w"), "experimental has"),
    (lambda: two_periods(covariates=["x1", "x2"]), "one list for each of the 2"),
    (lambda: two_periods(covariates=[["x1"], ["x1"]]), "listed twice"),
    (lambda: two_periods(observed=["c1"]), "1 column for 2 periods"),
    (lambda: two_periods(regimes={"a": (1,)}), "there are 2 periods"),
    (lambda: two_periods(regimes={"a": ([1, 0], 1)}), "one value a period"),
    (lambda: two_periods(regimes={"a": (1, 2)}), "sets 'd2' to 2, which never occurs"),
    (lambda: two_periods(regimes={"a": (1, "on")}), "column is numeric"),
    (lambda: two_periods(regimes=[(1, 1)]), "must map names"),
    (lambda: two_periods(frame().assign(d2=0)), "'always' sets 'd2' to 1, which never occurs"),
    (lambda: two_periods(frame().assign(d2=[1, 2] * 45)), "'d2' is not 0/1"),
    (lambda: two_periods(treatments=["d1", "w"], regimes={"a": (1, 9)}), "Choose between 0.5"),
    (lambda: two_periods(regimes={"a": peeking}), "reads column 'x2'.*add it to the covariates"),
    (lambda: two_periods(polars(frame()), regimes={"a": peeking}), "reads column 'x2'"),
    (lambda: two_periods(regimes={"a": lambda seen, name: seen.y}), "reads column 'y'"),
    (lambda: two_periods(regimes={"a": lambda seen, name: [0, 1]}), "returned shape"),
    (lambda: two_periods(regimes={"a": lambda seen, name: None}), "a missing value"),
    (lambda: rdr.KernelRidge(penalty=-1), "penalty=-1 is negative"),
    (lambda: rdr.KernelRidge(riesz_penalty=[1, -1]), "riesz_penalty=-1 is negative"),
    (lambda: rdr.KernelRidge(penalty=np.nan), "not a finite number"),
    (lambda: rdr.KernelRidge(trend="treatment"), "Did you mean 'treatments'"),
    (lambda: rdr.KernelRidge(solver=rdr.Cholesky), "not a solver"),
    (lambda: rdr.fit(effect(), fixed(penalty=[1, 1])), "2 values, but the design has 1 stage"),
    (lambda: rdr.fit(frame()), "takes a design"),
    (lambda: rdr.fit(effect(), rdr.KernelRidge), "Pass an instance"),
    (lambda: rdr.fit(effect(), device="abacus"), "device='abacus'"),
    (lambda: rdr.fit(effect(), device="cuda:99"), "device='cuda:99'"),
    (lambda: rdr.fit(effect(), seed=-1), "not a seed"),
    (lambda: rdr.Stage(Z * np.nan, Z), "inputs has missing or infinite values in 5 rows"),
    (lambda: rdr.Stage(Z, Z[:, :1]), "2 columns like inputs"),
    (lambda: rdr.Stage(Z, Z, treatments=[2]), "from 0 to 1"),
    (lambda: rdr.Design([], Z), "one or more Stage"),
    (lambda: rdr.Design([rdr.Stage(Z, Z)], np.zeros(4)), "outcome has 4 values"),
    (lambda: rdr.Design([rdr.Stage(Z, Z[:3])], np.zeros(5)), "rows=Sample"),
    (lambda: rdr.Design([rdr.Stage(Z, Z), rdr.Stage(Z, Z[:3])], Z[:, 0]), "Stage 1 has 3 points"),
    (lambda: rdr.Design([rdr.Stage(Z, {c: Z}) for c in "ab"], Z[:, 0]), "same names"),
    (lambda: rdr.Design([rdr.Stage(Z, Z)], Z[:, 0], contrasts={"c": {"a": 1}}), "no chain 'a'"),
    (lambda: rdr.Sample(2, sample_weight=[1, 0]), "2 positive values"),
]


@pytest.mark.parametrize(("action", "message"), REFUSALS, ids=[text for _, text in REFUSALS])
def test_refusal(action, message):
    with pytest.raises(rdr.InputError, match=message):
        action()


def test_an_input_error_is_a_value_error():
    assert issubclass(rdr.InputError, ValueError)

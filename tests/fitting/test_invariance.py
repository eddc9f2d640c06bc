"""How the same data are presented changes no answer."""

import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from helpers import fixed, frame, parted

NAMES = ["x1", "v", "kind", "d1", "x2", "d2", "y", "w", "g"]
MODELS = {"default": rdr.KernelRidge(), "kernel": fixed(), "ridge": rdr.Linear(penalty=0.05)}


def study(seed):
    data = frame(160, seed=seed)
    y = data.y > 1.5 if seed % 2 else data.y
    kinds = np.array(["a", "b", "c"])[np.arange(160) % 3]
    return data.assign(kind=kinds, v=(4 * data.v).round(), y=y)[NAMES]


def in_other_types(data, rng):
    types = {
        "d1": ["bool", "int8", "Int64", "float32", "boolean"],
        "v": ["int16", "Float64", "float32", "int64[pyarrow]", "object"],
        "kind": ["category", "string", "object", "string[pyarrow]"],
        "g": ["str", "category", "uint64", "float64"],
    }
    return data.astype({name: rng.choice(kinds) for name, kinds in types.items()})


def in_other_units(data, rng):
    scales = 10.0 ** rng.integers(-6, 7, size=3)
    x1, v = scales[0] * (data.x1 + 100), scales[1] * (data.v - 3)
    return data.assign(x1=x1, v=v, w=scales[2] * data.w)


CHANGES = {
    "row order": lambda data, rng: data.iloc[rng.permutation(len(data))],
    "index labels": lambda data, rng: data.set_axis(rng.integers(20, size=len(data)).astype(str)),
    "column names": lambda data, rng: data.set_axis(
        rng.permutation(np.array(["a b", "é", "0", 7, "y", "a=b", "$", "class", "x"], object)),
        axis=1,
    ),
    "dtypes": in_other_types,
    "Polars": lambda data, rng: pl.from_pandas(data),
    "Dask": lambda data, rng: parted(data, int(rng.integers(2, 5))),
    "units": in_other_units,
}


def answer(data, model, seed):
    x1, v, kind, d1, x2, d2, y, w, g = data.columns
    sampling = {"sample_weight": w, "cluster": g} if seed >= 2 else {}
    roles = {"outcome": y, "treatments": [d1, d2], "covariates": [[x1, v, kind], [x2]]}
    with dask.config.set(scheduler="synchronous"):
        return rdr.fit(rdr.time_varying(data, **roles, **sampling), MODELS[model]).summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_stays(model, seed):
    data = study(seed)
    wanted = answer(data, model, seed)
    for name, change in CHANGES.items():
        found = answer(change(data, np.random.default_rng(seed)), model, seed)
        pd.testing.assert_frame_equal(found, wanted, atol=1e-5, obj=name)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_follows_the_outcomes_units(model, seed):
    data = study(seed)
    found, wanted = (answer(one, model, seed) for one in (data.assign(y=1e7 * data.y), data))
    found, wanted = found.drop(columns="p_value") / 1e7, wanted.drop(columns="p_value")
    pd.testing.assert_frame_equal(found, wanted, atol=1e-5)

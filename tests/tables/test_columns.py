"""Identifiers and unusual types: each gives the right number, or says what is wrong."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import kernel_rdr as rdr

from helpers import effect, frame, numbers, two_periods

OLS = rdr.Linear()


def same(found, wanted, model=OLS):
    np.testing.assert_allclose(*(numbers(rdr.fit(d, model)) for d in (found, wanted)), atol=1e-8)


def test_large_identifiers_beside_a_null(tmp_path):
    data = frame()
    ids = [None, *(2**60 + data.g[1:])]
    large = pl.from_pandas(data).with_columns(g=pl.Series(ids, dtype=pl.Int64))
    large.write_parquet(path := tmp_path / "ids.parquet")
    wanted = effect(data[1:], cluster="g")
    for given in (large, large.to_arrow(), large.cast({"g": pl.Int128}), rdr.read_table(path)):
        same(effect(given, cluster="g", missing="drop"), wanted)
    with pytest.raises(rdr.InputError, match="may have become equal"):
        effect(pd.read_parquet(path), cluster="g", missing="drop")
    nullable = pd.read_parquet(path, dtype_backend="numpy_nullable")
    same(effect(nullable, cluster="g", missing="drop"), wanted)


def test_unusual_types():
    data = frame().assign(
        kind=lambda d: np.array(["a", "b", "c"])[d.g % 3], x1=lambda d: d.x1.round(2)
    )
    data.loc[0, "x1"] = 0
    roles = {"covariates": ["x1", "kind"]}
    dictionary = pd.arrays.ArrowExtensionArray(pa.array(data.kind.tolist()).dictionary_encode())
    for given in (
        data.assign(kind=dictionary),
        data.assign(x1=[0, *(Decimal(str(x)) for x in data.x1[1:])]),
        pl.from_pandas(data).cast({"d1": pl.Int128}),
    ):
        same(effect(given, **roles), effect(data, **roles))


def test_levels_in_float32():
    data = frame()
    single = data.assign(**{d: np.float32(0.1 + 0.2 * data[d]) for d in ("d1", "d2")})
    same(effect(single, control=0.1), effect(data))
    regimes = {"never": (0.1, 0.1), "always": lambda seen, name: 0.3}
    same(two_periods(single, regimes=regimes), two_periods(data))


def test_columns_in_two_levels():
    data = pd.concat({"a": frame()}, axis=1)
    roles = {
        "outcome": ("a", "y"),
        "treatment": ("a", "d1"),
        "covariates": [("a", "x1"), ("a", "v")],
    }
    found = effect(data, **roles, cluster=("a", "g"), sample_weight=("a", "w"))
    same(found, effect(cluster="g", sample_weight="w"))

"""Files as R, Polars and pandas write them, and cells that must stay apart."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import kernel_rdr as rdr

from helpers import DATA, effect, frame, warns


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def native(name):
    if not (path := DATA / "native" / name).exists():
        pytest.skip(f"the file {name} is not beside this checkout")
    return path


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("r_integer64.rds", {"revenue": [3000000001, -5, None, 42]}),
        ("r_time_series.rds", {name: [4, 1, 3, 2] for name in "yzw"}),
        ("r_labelled.rds", {"answer": [1, None, 2]}),
        ("r_scaled.rds", {"x": [-1, 0, 1], "g": ["a", None, "b"]}),
        ("r_workspace.RData", {"y": [2, 4, 7]}),
    ],
)
def test_files_from_r(name, wanted):
    assert cells(rdr.read_table(native(name), list(wanted))) == wanted


def test_havens_labels_are_kept():
    assert rdr.read_table(native("r_labelled.rds")).attrs["value_labels"]["answer"][1]


def with_class(tmp_path, name, values):
    """A frame whose one column has this class, in R's text format."""

    def attribute(key, value):
        return f"1026 1 262153 {len(key)} {key} 16 1 262153 {len(value)} {value}"

    column = f"782 {len(values.split())} {values} {attribute('class', name)} 254"
    stored = f"787 1 {column} {attribute('names', 'x')} {attribute('class', 'data.frame')} 254"
    (tmp_path / "a.rds").write_text("\n".join(f"A 2 262913 131840 {stored}".split()) + "\n")
    return tmp_path / "a.rds"


def test_rs_dates_are_dates_and_an_unknown_class_is_warned_of(tmp_path):
    never = rdr.read_table(with_class(tmp_path, "Date", "0 2932896 Inf")).x
    assert never.astype(str)[1] == "9999-12-31"
    assert never.isna()[2]
    days = rdr.read_table(with_class(tmp_path, "Date", "0 365 NA")).x
    assert days.dt.year.dropna().tolist() == [1970, 1971]
    with warns("file_guess", "'x' has R's class 'yearmon'"):
        assert rdr.read_table(with_class(tmp_path, "yearmon", "2000.5")).x.item() == 2000.5


IDENTIFIERS = [
    [f"1.{j}" for j in range(1, 61)],
    [*(f"{j:03}" for j in range(30)), *map(str, range(30))],
]


@pytest.mark.parametrize("names", IDENTIFIERS, ids=["decimals", "zeros"])
def test_identifiers_do_not_merge_in_silence(tmp_path, names):
    data = frame(600).assign(g=np.repeat(names, 10))
    wanted = rdr.fit(effect(data, cluster="g"), rdr.Linear())["effect"].std_error
    data.to_parquet(tmp_path / "a.parquet")
    data.to_stata(tmp_path / "a.dta")
    for name in ("a.parquet", "a.dta"):
        found = rdr.fit(effect(rdr.read_table(tmp_path / name), cluster="g"), rdr.Linear())
        assert found["effect"].std_error == pytest.approx(wanted)
    data.to_csv(tmp_path / "a.csv", index=False)
    with warns("file_guess", "in column 'g', .* are read as one level.*verbatim="):
        rdr.read_table(tmp_path / "a.csv")
    assert rdr.read_table(tmp_path / "a.csv", verbatim="g").g.nunique() == 60
    with pytest.raises(rdr.InputError, match="give it a categorical type"):
        effect(data, covariates=["g"])


def test_a_code_for_missing_among_decimals(tmp_path):
    values = pa.array([Decimal("1.10"), Decimal("-99.00"), None], pa.decimal128(6, 2))
    long = pa.array([10**20, 10**20 + 1, -99], pa.decimal128(30, 0))
    parquet.write_table(pa.table({"x": values, "id": long}), tmp_path / "a.parquet")
    found = cells(rdr.read_table(tmp_path / "a.parquet", na_values=[-99]))
    assert found == {"x": [1.1, None, None], "id": [str(10**20), str(10**20 + 1), None]}


def test_the_files_of_a_folder_may_differ(tmp_path):
    parts = [
        {"a": [True, False], "b": [1, 2], "g": pd.Categorical(["x", "y"])},
        {"a": [3, 0], "b": [0.5, 1.5], "g": ["x", "z"], "later": [7, 8]},
    ]
    for j, part in enumerate(parts):
        pd.DataFrame(part).to_parquet(tmp_path / f"{j}.parquet")
    assert cells(rdr.read_table(tmp_path)) == {
        "a": [1, 0, 3, 0],
        "b": [1, 2, 0.5, 1.5],
        "g": ["x", "y", "x", "z"],
        "later": [None, None, 7, 8],
    }
    assert cells(rdr.read_table(tmp_path, "later")) == {"later": [None, None, 7, 8]}
    pd.DataFrame({"b": ["many"]}).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(rdr.InputError, match=r"its files disagree .*\bb\b"):
        rdr.read_table(tmp_path)


def test_what_polars_writes(tmp_path):
    columns = {"year": [2001, 2001, 2002], "g": ["a b", "a b", "c"], "y": [0.5, 1.5, 2.5]}
    pl.DataFrame(columns).write_parquet(tmp_path / "parts", partition_by=["year", "g"])
    pl.DataFrame(columns).write_ipc(tmp_path / "a.arrow")
    for name in ("parts", "a.arrow"):
        assert cells(rdr.read_table(tmp_path / name)) == columns


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_a_named_index_of_consecutive_integers(tmp_path, write):
    write(pd.DataFrame({"y": [0.5, 1.5]}, pd.RangeIndex(5, 7, name="id")), tmp_path / "a")
    assert cells(rdr.read_table(tmp_path / "a")) == {"y": [0.5, 1.5], "id": [5, 6]}
    assert cells(rdr.read_table(tmp_path / "a", "id")) == {"id": [5, 6]}


@pytest.mark.parametrize("name", ["PAR1", "FEA1", "ARROW1", "PAR1_level"])
def test_a_header_that_starts_like_another_format(tmp_path, name):
    (tmp_path / "a.csv").write_text(f"{name},y\n1,2\n3,5\n")
    assert cells(rdr.read_table(tmp_path / "a.csv")) == {name: [1, 3], "y": [2, 5]}


def test_a_range_of_columns(tmp_path):
    (tmp_path / "a.csv").write_text("x1,x2,x10,x3,x1-x2\n1,2,3,4,5\n")
    assert list(rdr.read_table(tmp_path / "a.csv", "x1-x3")) == ["x1", "x2", "x3"]
    assert list(rdr.read_table(tmp_path / "a.csv", "x1-x2")) == ["x1-x2"]
    with pytest.raises(rdr.InputError, match="no column 'x1-x4'"):
        rdr.read_table(tmp_path / "a.csv", "x1-x4")


def test_a_panel_with_very_many_times_is_refused_briefly():
    data = pd.DataFrame(
        {"id": np.arange(2000) % 100, "time": np.arange(2000), "y": 1.5, "first": 0}
    )
    with pytest.raises(rdr.InputError, match="1,992 more columns") as caught:
        rdr.difference_in_differences(
            data, outcome="y", unit="id", time="time", first_treated="first"
        )
    assert len(str(caught.value)) < 600


def test_value_labels_that_are_one_number_stay_apart(tmp_path):
    pd.DataFrame({"id": pd.Categorical(["1.1", "1.10", "2"])}).to_stata(tmp_path / "a.dta")
    found = rdr.read_table(tmp_path / "a.dta", "id", verbatim="id")
    assert cells(found) == {"id": ["1.1", "1.10", "2"]}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.csv", ["007", "7", "8"]),
        ("a.csv", ["1.1", "1.1", "1.10", "1.10", "1.2"]),
        ("a.parquet", ["250", "250.0", "250.00"]),
        ("a.parquet", ["1E2", "100", "5"]),
    ],
)
def test_spellings_of_one_number_never_merge_in_silence(name, values, tmp_path):
    table = pd.DataFrame({"id": values, "x": range(len(values))})
    getattr(table, f"to_{name[2:]}")(tmp_path / name, index=False)
    with warns("file_guess", "read as one level"):
        rdr.read_table(tmp_path / name)
    assert cells(rdr.read_table(tmp_path / name, verbatim="id"))["id"] == values


def test_codes_for_missing_among_long_integers_and_statas_floats(tmp_path):
    ids = [12 * 10**17 + 1, 12 * 10**17 + 2, -99]
    pd.DataFrame({"id": ids}).to_parquet(tmp_path / "a.parquet")
    assert cells(rdr.read_table(tmp_path / "a.parquet", na_values=[-99]))["id"] == [*ids[:2], None]
    pd.DataFrame({"x": np.float32([1.5, 99.9])}).to_stata(tmp_path / "a.dta")
    assert cells(rdr.read_table(tmp_path / "a.dta", "x", na_values=[99.9])) == {"x": [1.5, None]}


def test_a_folder_with_a_readme(tmp_path):
    pd.DataFrame({"id": ["9999E999", "1"]}).to_parquet(tmp_path / "part.parquet")
    (tmp_path / "README.md").write_text("About these data")
    assert cells(rdr.read_table(tmp_path)) == {"id": ["9999E999", "1"]}


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_long_identifiers_with_decimal_places_stay_apart(tmp_path, form):
    columns = {"id": [10**18 + i for i in range(3)], "amount": [i * 10**16 for i in range(3)]}
    table = pa.table({name: pa.array(x, pa.decimal128(38, 2)) for name, x in columns.items()})
    if form == "csv":
        table.to_pandas().to_csv(tmp_path / "data", index=False)
    else:
        parquet.write_table(table, tmp_path / "data")
    frame = rdr.read_table(tmp_path / "data")
    assert frame["id"].nunique() == 3
    assert frame["amount"].tolist() == [0, 1e16, 2e16]

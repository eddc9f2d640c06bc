"""Files that invite a wrong guess, and formats beyond text."""

import bz2
import csv
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import kernel_rdr as rdr

from helpers import frame, warns


@pytest.fixture
def read(tmp_path):
    def reader(content, *columns, **options):
        text = content if isinstance(content, bytes) else content.replace(" / ", "\n").encode()
        (tmp_path / "data.csv").write_bytes(text)
        return rdr.read_table(tmp_path / "data.csv", *columns, **options)

    return reader


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ('y,x / 1.5,"1,2" / 2.25,3', {"y": [1.5, 2.25], "x": ["1,2", "3"]}),
        ("y\tx / 1.5\t1,2 / 2.25\t3,4", {"y": [1.5, 2.25], "x": ["1,2", "3,4"]}),
        ('y,x / 1.234,"1,2" / 2.345,3', {"y": [1.234, 2.345], "x": ["1,2", "3"]}),
        ("y,age / 1,50- / 2,55-", {"y": [1, 2], "age": ["50-", "55-"]}),
        ("y,age / 1,50- / 2,45", {"y": [1, 2], "age": ["50-", "45"]}),
        ("y,item / 1,(1) / 2,(2)", {"y": [1, 2], "item": ["(1)", "(2)"]}),
        ("g,y / low,1 / .a,2 / high,3", {"g": ["low", None, "high"], "y": [1, 2, 3]}),
        ("er,pr / +,- / -,- / ++,+", {"er": ["+", "-", "++"], "pr": ["-", "-", "+"]}),
        ("y d / 1.5 0 / 2.5 1 / 3.5 1", {"y": [1.5, 2.5, 3.5], "d": [0, 1, 1]}),
        ("   y   d  /  1.5   0  / 12.5   1 ", {"y": [1.5, 12.5], "d": [0, 1]}),
        ("y d / 1.5 0 / 2.5 \t1", {"y": [1.5, 2.5], "d": [0, 1]}),
        ('"g" "y" / "a, b" "1" / "c, d" "2"', {"g": ["a, b", "c, d"], "y": [1, 2]}),
        ("grade / Grade 1 / Grade 2", {"grade": ["Grade 1", "Grade 2"]}),
        ("x,y / 1,5 / 2,6 / N/A,7", {"x": [1, 2, None], "y": [5, 6, 7]}),
        ("x,y / 1,5 / 2,6 / #N/A,7", {"x": [1, 2, None], "y": [5, 6, 7]}),
        ("g,y / Z\ufffdrich,1 / Bern,2", {"g": ["Z\ufffdrich", "Bern"], "y": [1, 2]}),
        ("y,bmi / 1,18.5- / 2,25-", {"y": [1, 2], "bmi": ["18.5-", "25-"]}),
        ("a,b / 1+,- / -,- / 2+,1+", {"a": ["1+", "-", "2+"], "b": ["-", "-", "1+"]}),
        ("a,b / +,+ / +++,--- / ---,---", {"a": ["+", "+++"], "b": ["+", "---"]}),
        ("Body weight / 70.5 / 80.1", {"Body weight": [70.5, 80.1]}),
        ('x,y / 1,2 / "x","y" / 3,4', {"x": [1, 3], "y": [2, 4]}),
        ("id,y / Patient 1,1 / Patient 2,", {"id": ["Patient 1", "Patient 2"], "y": [1, None]}),
        ("city / New York / San Jose", {"city": ["New York", "San Jose"]}),
        (
            "id,y,d / P1,1,0 / P2,2,1 / P3,,",
            {"id": ["P1", "P2", "P3"], "y": [1, 2, None], "d": [0, 1, None]},
        ),
        ("g,y / Good,1 / Poor,2 / Average,3", {"g": ["Good", "Poor", "Average"], "y": [1, 2, 3]}),
        (
            "g,y / Partial,1 / Total,2 / Partial,5",
            {"g": ["Partial", "Total", "Partial"], "y": [1, 2, 5]},
        ),
        (
            'y\tnote / 1\t"Fine" she said / 2\t5\'10"',
            {"y": [1, 2], "note": ['"Fine" she said', "5'10\""]},
        ),
        ('y,note / 1,"a, ""b""" / 2,""', {"y": [1, 2], "note": ['a, "b"', None]}),
    ],
)
def test_the_right_table(read, content, wanted):
    assert cells(read(content)) == wanted
    assert cells(read(content + "\n", list(wanted))) == wanted


def test_the_default_of_write_table(read):
    with warns("file_guess", "row names"):
        found = read('"y" "g" / "1" 1.5 "a b" / "2" NA "c" / "3" 2 "c"\n')
    assert cells(found) == {"y": [1.5, None, 2], "g": ["a b", "c", "c"]}


@pytest.mark.parametrize("word", ["null", "N/A", "NaN"])
def test_a_level_that_is_read_as_missing_warns(read, word):
    with warns("file_guess", "is read as missing.*verbatim"):
        assert read(f"g,y / low,1 / {word},2").g.isna().sum() == 1
    assert read(f"g,y / low,1 / {word},2", verbatim="g").g.tolist() == ["low", word]


def test_a_code_that_matches_no_cell_warns(read):
    with warns("file_guess", "code -9 of na_values= matches no cell"):
        assert read("x,y / 1,-9 / 2,3", na_values={"x": -9}).y.tolist() == [-9, 3]


def test_rows_below_the_header(read):
    export = (
        'Q1,Q2 / Your age?,Your pay? / "{""ImportId"":""QID1""}","{""ImportId"":""QID2""}" / 30,5'
    )
    with warns("file_guess", "Qualtrics"):
        assert cells(read(export, ["Q1", "Q2"])) == {"Q1": [30], "Q2": [5]}
    assert cells(read("x,y / cm,kg / 1,2", skip_rows=2)) == {"x": [1], "y": [2]}


def test_a_summary_is_known_by_its_numbers(read):
    content = "g,y / a,1 / b,2 / c,4 / Mean,2.33 / SD,1.53"
    with warns("file_guess", "line 5 is the sum.*or their mean"):
        assert cells(read(content)) == {"g": list("abc"), "y": [1, 2, 4]}
    assert len(read(content, keep_totals=True)) == 5
    assert len(read("g,y / a,1 / Note: lost,", keep_totals=True)) == 2


def test_a_column_that_is_not_used_blocks_nothing(read, tmp_path):
    assert read(f'y,note / 1,"{"x," * 200_000}" / 2,b', ["y"]).y.tolist() == [1, 2]
    assert read("y,note\n1,éé\n2,".encode() + b"\xff", ["y"]).y.tolist() == [1, 2]
    data = pd.DataFrame({"y": [1.0, 2.0], "day": [1.0, 9e9], "town": ["Bern", "Zxrich"]})
    pyreadstat.write_dta(data, tmp_path / "a.dta", variable_format={"day": "%td"})
    pyreadstat.write_xport(data, tmp_path / "a.xpt")
    latin = (tmp_path / "a.xpt").read_bytes().replace(b"Zxrich", b"Z\xfcrich")
    for content in ((tmp_path / "a.dta").read_bytes(), latin):
        assert read(content, ["y"]).y.tolist() == [1, 2]
    with warns("file_guess", "cp1252"):
        assert read(latin).town.tolist() == ["Bern", "Zürich"]


def test_numerals_in_a_string_column_are_numbers(tmp_path):
    pd.DataFrame({"x": ["1", "2", ""]}).to_stata(tmp_path / "a.dta", write_index=False)
    assert cells(rdr.read_table(tmp_path / "a.dta")) == {"x": [1, 2, None]}


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


def test_other_formats(read, tmp_path):
    data = frame(20)[["x1", "d1"]].assign(kind=pd.Categorical(["a", "b"] * 10))
    data.to_feather(tmp_path / "a.feather")
    rdata.write_rds(tmp_path / "a.rds", data)
    rdata.write_rda(tmp_path / "a.rda", {"trial": data, "other": data[["x1"]], "n": np.ones(1)})
    text = data.to_csv(index=False).encode()
    contents = [(tmp_path / name).read_bytes() for name in ("a.feather", "a.rds", "a.rda")]
    for content in (*contents, bz2.compress(text, 1), zipped(README_txt="Hello", data_csv=text)):
        assert cells(read(content, list(data))) == cells(data)
    with pytest.raises(rdr.InputError, match=r"'trial', 'other'. Choose one with sheet="):
        read(contents[2])
    assert list(read(contents[2], sheet="other")) == ["x1"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('[{"x": 1}, {"x": 2}]', "this is JSON"),
        ('{"x": 1} / {"x": 2}', "this is JSON"),
        ("<html><table><tr><td>x</td></tr></table>", "this is HTML"),
        (zipped(a_csv="x\n1", b_csv="x\n2"), "holds 'a.csv', 'b.csv'"),
    ],
    ids=["JSON", "JSON lines", "HTML", "two tables"],
)
def test_what_is_no_table_is_named(read, content, cause):
    with pytest.raises(rdr.InputError, match=cause):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_large_for_the_memory(read, monkeypatch, pack):
    monkeypatch.setattr("kernel_rdr.memory.free_memory", lambda: 30_000)
    with pytest.raises(rdr.InputError, match="too large for the memory"):
        read(pack(b"x,y\n" + b"1,2\n" * 3000))


def test_patterns_and_lists_of_names(read):
    assert list(read("y,x1,X2,z / 1,2,3,4", ["y", "x*"])) == ["y", "x1", "X2"]
    assert list(read("y,x1,X2,z / 1,2,3,4", ["y", "z x2"])) == ["y", "z", "X2"]
    with pytest.raises(rdr.InputError, match="several columns are named 'x1'"):
        read("x1,x1 / 1,2", "x*")


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_long_file_with_odd_rows_in_the_middle(read, separator):
    data = frame(9000)[["x1", "g", "y"]].assign(note=["a, b", "c", 'say "d"'] * 3000)
    data.loc[5000, "note"] = "two\nlines"
    header, *lines = data.to_csv(index=False, sep=separator).splitlines(keepends=True)
    odd = [header, *lines[:3000], header, "\n", *lines[3000:]]
    pd.testing.assert_frame_equal(read("".join(odd)), data, check_exact=True)
    odd[7000] = odd[7000].partition(separator)[2]
    with pytest.raises(rdr.InputError, match="line 7001 has 3 cells"):
        read("".join(odd))


def test_a_row_of_dashes_among_numbers_is_no_data(read):
    assert cells(read("x,y / -,- / 1,2")) == {"x": [1], "y": [2]}


def test_a_separator_of_several_bytes(read):
    found = read('g§y / "a§b"§1 / c§2', separator="§")
    assert cells(found) == {"g": ["a§b", "c"], "y": [1, 2]}


def test_what_a_workbook_stores_is_not_read_as_its_text(tmp_path):
    book, day = openpyxl.Workbook(), datetime.datetime(2020, 1, 2, 3)
    for row in (["x", "d", "day"], [1.234, True, day], ["7,5", 0, "n/a"], [3, 1, day.date()]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    wanted = {"x": [1.234, 7.5, 3], "d": [1, 0, 1], "day": [day, None, day.replace(hour=0)]}
    assert cells(rdr.read_table(tmp_path / "a.xlsx")) == wanted


def test_the_frame_can_be_changed(read):
    found = read("x,n,g / 1.5,1,a / 2.5,2,b")
    found.iloc[0] = [0.5, 0, "c"]
    assert cells(found) == {"x": [0.5, 2.5], "n": [0, 2], "g": ["c", "b"]}


KINDS = {
    "whole": lambda rng, n: rng.integers(-5, 2000, n).tolist(),
    "fractions": lambda rng, n: rng.normal(size=n).tolist(),
    "whole_at_first": lambda rng, n: [*range(n - 1), 0.5],
    "empty_at_first": lambda rng, n: [None] * (n - 2) + [1, 2],
    "identifiers": lambda rng, n: [f"P{k}" for k in rng.permutation(n)],
    "quoted": lambda rng, n: rng.choice(["a, b", 'c "d"', "e;f", "g\nh", "é"], n).tolist(),
    "flags": lambda rng, n: rng.choice([True, False, None], n).tolist(),
}


@pytest.mark.parametrize("seed", range(30))
def test_a_file_in_many_parts_reads_as_python_wrote_it(read, monkeypatch, seed):
    monkeypatch.setattr("kernel_rdr.files.bulk._PART_BYTES", 0)
    rng, text = np.random.default_rng(seed), io.StringIO()
    wanted = {"row": list(range(700))} | {k: KINDS[k](rng, 700) for k in rng.permutation([*KINDS])}
    rows = [list(wanted), *zip(*wanted.values(), strict=True)]
    for odd in ([], rows[0], ["---"] * len(wanted))[: seed % 4]:
        rows.insert(rng.integers(1, 700), odd)
    rows[650] = [*rows[650], *[""] * (seed % 2)]
    style = {"delimiter": ",;\t|"[seed % 4], "lineterminator": ["\n", "\r\n"][seed % 3 == 0]}
    csv.writer(text, quoting=[csv.QUOTE_MINIMAL, csv.QUOTE_ALL][seed % 5 == 0], **style).writerows(
        rows
    )
    assert cells(read(text.getvalue().encode())) == wanted


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("odd", ["P7", "p7", "P7 ", "P7.", "NA", "null", ".a", "", "12", "Inf"])
@pytest.mark.expects("file_guess")
def test_plain_labels_agree_with_judging_each_cell(read, monkeypatch, odd):
    content = "id,g,y / " + "".join(f"P{k},Inf,1 / " for k in range(50)) + f"{odd},2,1"
    quick = read(content)
    monkeypatch.setattr("kernel_rdr.files.cells._plain_labels", lambda columns: set())
    pd.testing.assert_frame_equal(quick, read(content))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("g,y,d / a,1.5,0 / b,2.5,1 / c,3,1 / Total,7,2", {"columns": "d", "categorical": "d"}),
        ("g,y,d / a,1.5,0 / b,2.5,1 / c,3,1 / Total,7,", {"columns": ["g", "d"]}),
        ("g,y / a,10 / b,-99 / c,20 / Total,-69", {"na_values": -99}),
        ("g,y / a,10.2 / b,20.3 / c,5.1 / Total,36", {}),
        ("g,y / a,1 / b,5 / c,3 / N,3 / Sum,9", {}),
        ("g,y / a,1 / b,5 / c,3 / Source: the census,", {}),
        ("g,y / a,1 / b,5 / c,3 / Total,9 / Source: the census,", {}),
        ("g,y / a,1 / b,5 / c,3 /  / Notes:, / Data are provisional,", {}),
        ("g,y, / a,1, / b,5, / c,3, / ,,checked", {}),
    ],
)
def test_what_is_below_the_data_is_left_out_whatever_is_asked_for(read, content, options):
    with warns("file_guess", "left out"):
        assert len(read(content, **options)) == 3


def test_a_doubt_that_the_file_cannot_settle_warns(read):
    with warns("file_guess", "line 6 is named like a total"):
        assert len(read("g,y / a,1 / b,2 / c,3 / d,4 / Total,7")) == 5
    with warns("file_guess", "lists two answers"):
        read('y,x / 1,"1,2" / 2,3 / 4,"2,10"')


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ('"y" "g" / "1" 10,5 "a" / "2" 2,5 "b"', {"y": [10.5, 2.5], "g": ["a", "b"]}),
        ('"y" "g" / "1" 1.5 "a \\"b\\" c" / "2" 2 "d"', {"y": [1.5, 2], "g": ['a "b" c', "d"]}),
    ],
)
@pytest.mark.expects("file_guess")
def test_other_styles_of_write_table(read, content, wanted):
    assert cells(read(content)) == wanted


def test_skipped_lines_do_not_choose_the_separator(read):
    assert cells(read("a;b / a;b / a;b / y,x / 1,2", skip_rows=[1, 2, 3])) == {"y": [1], "x": [2]}


def test_codes_for_missing_in_any_type(read, tmp_path):
    assert cells(read("y;x / 1,5;-99,5 / 2;3,5", na_values="-99,5"))["x"] == [None, 3.5]
    assert cells(read("y,x / 1,NA / 3,4", na_values="NA"))["x"] == [None, 4]
    data = pd.DataFrame({"g": pd.Categorical(["a", "Refused"]), "x": np.float32([-99.9, 1])})
    data.to_parquet(tmp_path / "a.parquet")
    found = rdr.read_table(tmp_path / "a.parquet", na_values=["refused", -99.9])
    assert cells(found) == {"g": ["a", None], "x": [None, 1]}
    assert found.g.cat.categories.tolist() == ["a"]


def test_stored_text_that_is_known_to_be_labels_stays_so(tmp_path):
    data = pd.DataFrame({"sex": ["1", "2"], "zip": ["02134", "10001"], "answers": ["1,2", "3"]})
    labels = {"sex": {"1": "Male", "2": "Female"}}
    pyreadstat.write_sav(data, path := tmp_path / "a.sav", variable_value_labels=labels)
    assert cells(rdr.read_table(path, categorical="zip")) == cells(data)
    assert rdr.read_table(path, categorical="sex").sex.tolist() == ["Male", "Female"]

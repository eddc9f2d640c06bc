"""A file as people save it reads as the clean one does, or is refused with the cause."""

import gzip
import shutil
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import kernel_rdr as rdr

from helpers import DATA, NHEFS, effect, fixed, frame, numbers, public_data, warns

rng = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "id": np.arange(1, 31),
        "région": rng.choice(["Zürich", "Genève", "Bern"], 30),
        "arm": np.tile(["placebo", "drug"], 15),
        "smoker": rng.random(30) < 0.5,
        "income": rng.integers(500, 90_000, 30),
        "x": np.where(np.arange(30) % 11 == 3, np.nan, rng.normal(size=30).round(2)),
        "y": (2000 * rng.normal(size=30)).round(4),
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


def written(separator=",", **changes):
    data = CLEAN.assign(**{name: CLEAN[name].map(change) for name, change in changes.items()})
    return data.to_csv(index=False, sep=separator, lineterminator="\n")


def european(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def reader(content, *columns, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return rdr.read_table(tmp_path / name, *columns, **options)

    return reader


def assert_clean(found):
    pd.testing.assert_frame_equal(found, CLEAN, check_exact=True)


SAME = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "gzip": gzip.compress(written("\t").encode()),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "empty rows": TEXT.replace("\n", "\n\n  \n,,,,,,\n"),
    "ruled rows": TEXT.replace("\n", "\n---,---,---,---,---,---,---\n", 1),
    "spaces": TEXT.replace(",", " ,\xa0 "),
    "quotes and spaces": CLEAN.to_csv(index=False, quoting=1).replace(",", " , "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "bars": written("|"),
    "spaces as the separator": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands points": written(";", income=european, x=european, y=european),
    "thousands commas": written(income="{:,}".format, y="{:,}".format),
    "thousands spaces": written(y=lambda y: f"{y:,}".replace(",", "\u202f")),
    "currency": written(income="${:,}".format),
    "brackets": written(y=lambda y: f"({-y})" if y < 0 else y),
    "trailing minus": written(y=lambda y: f"{-y}-" if y < 0 else y),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "whole floats": written(income=float),
    "upper-case booleans": written(smoker=lambda flag: str(flag).upper()),
    "declared separator": "sep=;\n" + written(";"),
    "title": "Trial 7, as of May\n\n" + TEXT,
    "padded metadata": "Source,registry,,,,,\nRows,30,,,,,\n" + TEXT,
    "two header rows": ",Who,,,What,,\n" + TEXT,
    "unnamed index": CLEAN.to_csv(),
    "repeated header": TEXT.replace("\n16,", f"\n{TEXT.splitlines()[0]}\n16,"),
    **{
        f"missing as {gap}": CLEAN.to_csv(index=False, na_rep=gap)
        for gap in ("NA", "n/a", "#N/A", "NULL", "None", ".", ".a", "-", "?", "missing", "#DIV/0!")
    },
}


@pytest.mark.parametrize("name", SAME)
def test_text_reads_as_the_clean_file(read, name):
    assert_clean(read(SAME[name]))
    assert_clean(read(SAME[name], list(CLEAN)))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (TEXT.encode("cp1252"), "read as cp1252"),
        (TEXT.replace("drug", "DRUG", 2).replace("Bern", "bern.", 1), "are read as one level"),
        (TEXT + "Total,,,,99,1,2\n\nSource: a registry\n", "2 lines at the end, from line 32"),
        (TEXT + "Mean,a,b,c,9,1,2\nStd. dev.,a,b,c,9,1,2\n", "2 lines at the end"),
        (CLEAN.to_csv(sep="\t", index_label=False), "read as row names"),
    ],
)
def test_a_judgement_is_reported(read, content, note):
    with warns("file_guess", note):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (TEXT.splitlines()[0], "no data follow the header in line 1"),
        (TEXT.replace("\n9,", "\n9,1,"), "line 10 has 8 cells"),
        (TEXT[:-15], "line 31 has [56] cells"),
        (TEXT.replace("\n9,", '\n9,"'), "quotation mark in or after line 10"),
        (TEXT.encode().replace(b"\n9,", b"\n9,\xff"), "line 10 has a byte"),
        (TEXT.replace("\n9,", "\nnine,"), "except for 'nine' in 1 row, first in line 10"),
        (TEXT.replace("\n", "\n,,,,EUR,cm,kg\n", 1), "except for 'EUR'"),
        (TEXT.replace("\n9,", "\nSubtotal,,,,1,2,3\n9,"), "'Subtotal' in 1 row, first in line 10"),
        (written(x=lambda x: european(x) if x > 0 else x), "Use one mark throughout"),
        (written(income=lambda v: f"{'$€'[v % 2]}{v}"), "mixes the currencies"),
        (written(income=lambda v: european(v // 100 * 10)), "a decimal or a thousands mark"),
        (TEXT.replace("income", "X"), "no column 'income'"),
        (TEXT.replace("\n", ",y\n"), "several columns are named 'y'"),
        (np.random.default_rng(0).bytes(300) + bytes(100), "not a format"),
        (b"PK\3\4 cut short", "cannot be read"),
        (gzip.compress(TEXT.encode())[:100], "cannot be read"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else value[:30],  # gzip stores the time.
)
def test_what_is_unclear_is_refused(read, content, cause):
    with pytest.raises(rdr.InputError, match=f"data.csv.*{cause}"):
        read(content, list(CLEAN))


def test_one_comma_and_three_digits_need_a_word_from_the_caller(read):
    content = "a;b\n1,234;1\n5,678;2\n"
    with pytest.raises(rdr.InputError, match="'1,234' in line 2"):
        read(content, ["a"])
    assert read(content, decimal=",").a.tolist() == [1.234, 5.678]
    assert read(content, decimal=".").a.tolist() == [1234, 5678]
    with warns("file_guess", "left as text"):
        assert read(content).a.tolist() == ["1,234", "5,678"]


def test_names_come_back_as_they_were_asked_for(read):
    found = read(TEXT.replace("income,x,y", " Income ,X,Y"), ["y", "INCOME"])
    assert found.to_dict("list") == {"y": CLEAN.y.tolist(), "INCOME": CLEAN.income.tolist()}
    assert read("a,A\n1,2\n", ["A"]).A.tolist() == [2]


def test_the_wanted_names_show_the_code_page(read):
    with warns("file_guess", "cp1251"):
        assert read("доход;город\n1;Омск\n".encode("cp1251"), ["город"]).iloc[0, 0] == "Омск"


def test_labels_are_not_mistaken(read):
    content = (
        "gene,drug,land,key\nAA,None,NA,9007199254740993\nAa,A,ZA,9007199254740992\naa,B,ZA,1\n"
    )
    found = read(content, verbatim=["land"])
    assert found.nunique().tolist() == [3, 3, 2, 3]
    assert read("a,b\n-99,refused\n2,x\n", na_values=[-99, "refused"]).isna().sum().sum() == 2
    assert read("a,b\n1,x\n,y\n2,z\n", categorical="a").a.cat.categories.tolist() == [1, 2]
    assert list(read("land,2019,2020\nZA,1,2\n")) == ["land", "2019", "2020"]
    with pytest.raises(rdr.InputError, match="no header"):
        read("1,2,3\n4,5,6\n")


def test_what_may_be_a_level_is_not_lost_silently(read):
    assert read("er,k\n+,1\n-,2\n- ,3\n?,4\n").er.fillna("0").tolist() == list("+--0")
    assert read("cost,k\n$ 5,1\n$ -,2\n").cost.tolist() == [5, 0]
    with warns("file_guess", "'NA' is read as missing"):
        read("region,k\nEU,1\nNA,2\n")
    with warns("file_guess", "'none' is read as missing"):
        read("dose,k\n10,1\nnone,2\n")
    with warns("file_guess", "'250.1', '250.10' are read as one level"):
        read("code,k\n250.1,1\n250.10,2\n", categorical="code")


def test_missing_codes_by_column(read):
    found = read("a,b\n99,99\nno,2\n1,3\n", na_values={"A": [99, "no"]})
    assert found.fillna(0).to_dict("list") == {"a": [0, 0, 1], "b": [99, 2, 3]}
    with pytest.raises(rdr.InputError, match="no column 'c'"):
        read("a,b\n1,2\n", na_values={"c": 99})


@pytest.mark.parametrize("word", ["total", "Average"])
@pytest.mark.parametrize("order", ["y", "kind"])
def test_a_level_may_be_spelt_like_a_total(read, word, order):
    data = CLEAN[["x", "y"]].assign(kind=["A partial", word, word] * 10)[["kind", "x", "y"]]
    data = data.sort_values(order, ignore_index=True)
    pd.testing.assert_frame_equal(read(data.to_csv(index=False)), data)


def test_a_last_row_may_be_named_like_a_statistic(read):
    assert read("state,y\nND,1\nSD,2\n").state.tolist() == ["ND", "SD"]


def test_totals_are_known_by_their_arithmetic(read):
    data = CLEAN[["arm", "income", "y"]]

    def with_total(rows, label):
        return (
            rows.to_csv(index=False, header=False) + f"{label},{rows.income.sum()},{rows.y.sum()}\n"
        )

    for label in ("", "Yhteensä"):
        with warns("file_guess", "line 32 is the sum of those above it"):
            pd.testing.assert_frame_equal(read("arm,income,y\n" + with_total(data, label)), data)
    with pytest.raises(rdr.InputError, match="line 12 is a total, amid the data"):
        read("arm,income,y\n" + with_total(data[:10], "Total") + with_total(data[10:], "Total"))


def test_stray_quotation_marks_do_not_swallow_rows_silently(read):
    with warns("file_guess", "join lines 2 to 4 into one row"):
        assert len(read('x,note,y\n1,",2\n3,a,4\n5,",6\n7,b,8\n')) == 2
    assert read('x,note,y\n1,"two\nlines",2\n3,a,4\n').note.tolist() == ["two\nlines", "a"]


def test_an_archive_of_one_file_and_a_partitioned_folder(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/clean.csv").write_text(TEXT, encoding="utf-8")
    assert_clean(rdr.read_table(shutil.make_archive(tmp_path / "sent", "zip", tmp_path, "data")))
    CLEAN.to_parquet(tmp_path / "parts", partition_cols=["id"])
    assert rdr.read_table(tmp_path / "parts", ["id"]).id.sum() == CLEAN.id.sum()


def test_floats_keep_every_digit(read):
    data = frame(200)
    pd.testing.assert_frame_equal(read(data.to_csv(index=False)), data, check_exact=True)


def test_a_workbook_with_notes_an_offset_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("Trial")
    sheet.append([None, "Trial 7"])
    sheet.append([])
    sheet.append([None, *CLEAN])
    for at, row in enumerate(CLEAN.astype(object).fillna("n/a").to_numpy().tolist()):
        sheet.append([None, *(map(str, row) if at % 2 else row)])
    book.save(tmp_path / "trial.XLSX")
    assert_clean(rdr.read_table(tmp_path / "trial.XLSX"))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "two.xlsx")
    with warns("file_guess", "sheet 'Trial' is read, and not 'Trial Copy'"):
        assert_clean(rdr.read_table(tmp_path / "two.xlsx", list(CLEAN)))
    assert_clean(rdr.read_table(tmp_path / "two.xlsx", sheet="trial copy"))


@pytest.mark.parametrize(
    "write",
    [pd.DataFrame.to_parquet, pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport],
)
def test_typed_formats_are_known_by_their_contents(tmp_path, write):
    data = CLEAN[["arm", "x", "y"]]
    write(data.assign(arm=data.arm + "  "), str(tmp_path / "data.csv"))
    pd.testing.assert_frame_equal(rdr.read_table(tmp_path / "data.csv"), data)


def test_value_labels(tmp_path):
    data, path = pd.DataFrame({"arm": [1, 2, 3], "age": [30, 99, 41]}), tmp_path / "old.dta"
    labels = {"arm": {1: "none", 2: "low", 3: "high"}, "age": {99: "refused"}}
    data.to_stata(path, write_index=False, value_labels=labels, version=114)
    with warns("file_guess", "'age' is read as numbers, not as its labels"):
        assert rdr.read_table(path, ["age"]).age.tolist() == [30, 99, 41]
    found = rdr.read_table(path, ["arm", "age"], categorical="arm", na_values=99)
    assert found.arm.tolist() == ["none", "low", "high"]
    assert found.age.isna().tolist() == [False, True, False]


@pytest.mark.parametrize("name", ["nhefs.dta", "nhefs.sas7bdat", "nhefs.xls"])
def test_native_nhefs_gives_the_answer_of_the_csv(name):
    wanted = public_data("nhefs.csv")
    found = rdr.read_table(DATA / "native" / name)
    pd.testing.assert_frame_equal(found[list(wanted)], wanted, check_dtype=False, rtol=1e-12)
    designs = (rdr.treatment_effect(rows, **NHEFS, missing="drop") for rows in (found, wanted))
    np.testing.assert_allclose(
        *(numbers(rdr.fit(one, rdr.Linear())) for one in designs), rtol=1e-10
    )


@pytest.mark.parametrize(
    "spelling",
    [
        lambda v: v.astype(str).mask(v.index == 7, "unknown"),
        lambda v: v.astype(object).mask(v.index == 7, "unknown"),
        lambda v: (v % 2).astype(str).mask(v.index == 7, "yes"),
        lambda v: v.map("{},5".format).mask(v.index == 7, "unknown"),
        lambda v: v.map("${:,}".format),
        lambda v: v.map("{} kg".format),
        lambda v: (pd.Timestamp("2024") + pd.to_timedelta(v, "D")).astype(str),
    ],
)
def test_a_measurement_never_becomes_categories(spelling):
    data = frame(1000).assign(v=np.arange(1000) % 200)
    with pytest.raises(rdr.InputError, match=r"Column 'v'.* numbers"):
        effect(data.assign(v=spelling(data.v)))


def test_nor_does_a_categorical_type_hide_it():
    words = pd.Series(np.arange(400) % 50).astype(str).mask(lambda v: v.index == 7, "unknown")
    with warns("numbers_as_categories", "51 categories, though all but 'unknown'"):
        rdr.fit(effect(frame(400).assign(v=words.astype("category"))), fixed())


@pytest.mark.parametrize("seed", range(80))
def test_the_bulk_parser_agrees_with_judging_each_cell(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    style, mark = rng.choice(["", ".3f", ".0f", ".2e", ",.1f", ",.0f"]), rng.choice([".", ","])
    values = rng.normal(size=400) * rng.choice([1, 500, 1e4, 1e17])
    marks = str.maketrans(".,", mark + ".,".replace(mark, ""))
    texts = [format(value, style).translate(marks) for value in values.tolist()]
    for odd in rng.choice(["", "NA", "unknown", "-99", "1,5", "oops"], seed % 3):
        texts[rng.integers(400)] = odd
    (tmp_path / "long.csv").write_text("x;k\n" + "".join(f"{text};1\n" for text in texts))
    options = {"decimal": rng.choice([None, None, mark]), "na_values": ["-99"] * ("-99" in texts)}

    def outcome():
        try:
            return (
                rdr.read_table(tmp_path / "long.csv", ["x"], **options)
                .x.astype(object)
                .fillna("")
                .tolist()
            )
        except rdr.InputError as error:
            return str(error)

    quick = outcome()
    monkeypatch.setattr("kernel_rdr.files.bulk._plain", lambda *given: None)
    assert quick == outcome()

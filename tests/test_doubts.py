"""Warnings as data: their codes and classes, and the arguments that a message names."""

import ast
import json
import pickle
import re
import warnings
from pathlib import Path

import pytest

import kernel_rdr as rdr
from kernel_rdr.cli.main import main
from kernel_rdr.doubts import CATEGORIES
from kernel_rdr.errors import Message, argument

from helpers import codes, effect, frame, warns

ROOT = Path(__file__).resolve().parents[1]
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "kernel_rdr").rglob("*.py")}
REMEDY = {"target": "control", "trim": 0.1}  # Only the controls have rows like them in both arms.


def calls(name):
    nodes = ((path, node) for path, tree in SOURCES.items() for node in ast.walk(tree))
    return [(p, n) for p, n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == name]


def cut_off():
    """Nobody above a cutoff is untreated, and there are six clusters."""
    data = frame(400).assign(g=lambda d: d.index % 6)
    return data.assign(d1=data.d1.where(data.x1 < 0, 1))


def test_every_code_has_its_row_in_the_manual():
    rows = re.findall(r"^\| `(\w+)` \| (\w+) \|", (ROOT / "docs/choosing.md").read_text(), re.M)
    assert {code: f"{kind}Warning" for code, kind in rows} == {
        code: category.__name__ for code, category in CATEGORIES.items()
    }


def test_the_codes_in_use_are_those_that_are_listed():
    assert {node.args[0].value for _, node in calls("Doubt")} == CATEGORIES.keys()


def test_one_function_gives_every_warning():
    assert [path.name for path, _ in calls("warnings.warn")] == ["doubts.py"]


def test_a_class_can_be_filtered_and_the_result_keeps_its_doubts():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", rdr.OverlapWarning)
        result = rdr.fit(effect(cut_off(), cluster="g"), rdr.Linear())
    [left] = caught
    assert (left.category, left.message.code) == (rdr.PrecisionWarning, "few_clusters")
    assert left.filename == __file__
    assert pickle.loads(pickle.dumps(left.message)).code == "few_clusters"
    assert codes(result) == ["extrapolation", "few_clusters"]
    first = result.doubts[0]
    assert (first.estimands, first.stage) == (("control", "effect"), 0)
    assert (first.message, first.remedy) == (result.warnings[0], REMEDY)


@pytest.mark.expects("extrapolation")
def test_stored_and_pooled_results_carry_the_codes():
    results = [rdr.fit(effect(cut_off()), rdr.Linear()) for _ in range(2)]
    stored = json.loads(json.dumps(results[0].to_dict()))
    assert stored["doubts"] == [
        {
            "code": "extrapolation",
            "category": "OverlapWarning",
            "message": stored["warnings"][0],
            "remedy": REMEDY,
            "estimands": ["control", "effect"],
            "stage": 0,
        }
    ]
    assert type(results[0].to_dict()["doubts"][0]["message"]) is str
    assert rdr.pool(results).doubts == results[0].doubts
    older = {key: value for key, value in stored.items() if key != "doubts"}
    assert rdr.pool([older, stored]).to_dict()["doubts"] == stored["doubts"]
    assert (rdr.pool([older, older]).doubts, rdr.pool([older, older]).warnings) == (
        (),
        results[0].warnings,
    )


def test_a_message_keeps_its_arguments_through_sums_and_pickles():
    message = pickle.loads(pickle.dumps("Pass " + argument("missing", "drop") + "."))
    assert isinstance(message, Message)
    assert message == "Pass missing='drop'."
    assert message.spelt(lambda named: f"{named.name} {named.value}") == "Pass missing drop."


def test_the_command_line_shows_flags_and_leaves_the_users_text(tmp_path, capsys):
    data = cut_off().assign(seed=lambda d: d.index % 2)
    data.to_csv(path := tmp_path / "a.csv", index=False)
    roles = "--outcome y --treatment d1 --covariates x1 --by seed --model linear"
    assert main(["effect", str(path), *roles.split()]) == 0
    said = capsys.readouterr().err
    assert "--trim 0.1" in said
    assert "'control | seed=1'" in said


def test_no_message_names_a_flag_in_plain_text():
    """The command line could not show it as a flag."""
    names = "by|missing|control|observed|entry|treatment|skip_rows|verbatim|na_values|categorical"
    plain = re.compile(
        rf"(?<![\w(])({names}|sheet|encoding|decimal|priority|standardize)=(?!\.\.\.)"
    )
    marked = {node for _, call in calls("argument") for node in ast.walk(call)}
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        exempt = {n.value for n in nodes if isinstance(n, ast.Expr)} | marked
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in exempt]
        # The parser refuses an unknown choice before the library sees it.
        found = [text for text in texts if isinstance(text, str) and plain.search(text)]
        assert [text for text in found if text != "missing="] == [], path


def test_a_guess_about_a_file_is_a_warning_of_the_data(tmp_path):
    (path := tmp_path / "a.csv").write_text("x\n1\n2\n")
    with warns("file_guess", "matches no cell"):
        rdr.read_table(path, na_values=[-9])

"""The examples of the README and the manual run, each page in one namespace and folder."""

import re
import shlex
from functools import partial
from pathlib import Path

import dask.distributed
import pytest

import kernel_rdr as rdr
from kernel_rdr.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```(python|sh(?=\nkernel-rdr))\n(.*?)```\n(?:\n```(?:text|json)\n(.*?)```)?", re.DOTALL
)
NUMBER = re.compile(r"-?\d+\.\d+")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
@pytest.mark.expects("grid_edge")
def test_examples_run_and_print_what_is_shown(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = partial(dask.distributed.Client, n_workers=2, dashboard_address=None)
    monkeypatch.setattr(dask.distributed, "Client", small)
    namespace = {"__name__": "__main__"}
    for language, code, shown in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for command in code.replace("\\\n", "").splitlines():
                assert main(shlex.split(command)[1:]) == 0
        printed = capsys.readouterr().out
        if shown:
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
            for found, wanted in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
                # A figure of two decimals may round the other way on another machine.
                room = 0.011 if len(wanted.partition(".")[2]) == 2 else 2e-3
                assert float(found) == pytest.approx(float(wanted), abs=room, rel=1e-3)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(rdr.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []

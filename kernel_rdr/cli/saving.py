"""Writing a table or a picture, so that a failure leaves any older file as it was."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from uuid import uuid4

import pandas as pd

from kernel_rdr.errors import InputError


def check_path(flag: str, path: Path, inputs: list[str]) -> None:
    """Before the fit, which may take long."""
    if not path.parent.is_dir():
        raise InputError(f"{flag}: there is no folder {str(path.parent)!r}. Make it first.")
    if path.is_dir() or any(path.resolve() == Path(one).resolve() for one in inputs):
        raise InputError(f"{flag} {str(path)!r} is a folder, or holds the data. Name another file.")


def save(path: Path, write: Callable[[Path], object]) -> None:
    if path.exists() and not path.is_file():  # Such as a pipe.
        write(path)
        return
    draft = path.resolve().with_name(f".{uuid4().hex}{path.suffix}")
    try:
        write(draft)
        os.replace(draft, path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """An apostrophe goes before any text that a spreadsheet would take for a formula."""

    def as_text(cell: object) -> object:
        risky = isinstance(cell, str) and bool(re.match(r"\s*[=+\-@]|[\t\r]", cell))
        return f"'{cell}" if risky else cell

    table.map(as_text).to_csv(path, index=False, encoding="utf-8")

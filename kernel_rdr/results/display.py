"""One report layout, for a terminal and for a notebook."""

import math
import operator
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

from kernel_rdr.errors import figure, printable


@dataclass(frozen=True)
class Report:
    """Headings, a table whose first `labels` columns are left-aligned, and notes."""

    headings: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    labels: int = 1

    def text(self) -> str:
        table = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        aligns = [str.ljust if j < self.labels else str.rjust for j in range(len(widths))]
        lines = ["  ".join(map(operator.call, aligns, row, widths)).rstrip() for row in table]
        rule = "-" * max(map(len, lines))
        wrap = textwrap.TextWrapper(max(len(rule), 80), subsequent_indent="    ")
        notes = [wrap.fill(printable(note)) for note in self.notes]
        headings = map(printable, self.headings)
        return "\n".join([*headings, "", lines[0], rule, *lines[1:], rule, *notes])

    def html(self) -> str:
        def row(tag: str, cells: Iterable[str]) -> str:
            sides = ["left"] * self.labels + ["right"] * len(self.header)
            pairs = zip(cells, sides, strict=False)
            styled = (f'<{tag} style="text-align: {s}">{escape(x)}</{tag}>' for x, s in pairs)
            return f"<tr>{''.join(styled)}</tr>"

        title, *rest = map(escape, self.headings)
        body = "".join(row("td", cells) for cells in self.rows)
        notes = "".join(f"<p><small>{escape(note)}</small></p>" for note in self.notes)
        # The classes stop a notebook from reading a dollar sign in a name as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'<br>'.join([f'<b>{title}</b>', *rest])}</p>"
            f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
            f"{notes}</div>"
        )


class Displayed:
    """Gives a class with a `_report` its two representations."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def number_format(std_errors: Iterable[float]) -> str:
    """A format that shows three digits of the least standard error."""
    least = min((error for error in std_errors if error > 0), default=0.0)
    if not 1e-6 < least < 1e15:
        return ",.10g" if least > 1 else ",.6g"
    return f"z,.{max(0, 2 - math.floor(math.log10(least)))}f"


def p_phrase(p_value: float) -> str:
    if math.isnan(p_value):
        return "no p-value"
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def table_report(heading: str, table: pd.DataFrame) -> Report:
    """Any frame whose columns of text come first."""
    cells = table.astype(object).values
    rows = [[figure(x) if isinstance(x, float) else str(x) for x in row] for row in cells]
    labels = len(table.columns) - table.select_dtypes(float).shape[1]
    return Report([heading], list(table.columns), rows, labels=labels)

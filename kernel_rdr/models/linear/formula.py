"""A formula's terms, shared out among the stages and evaluated by formulaic."""

import ast
import builtins
import re
import warnings
from collections.abc import Collection
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError, argument, count
from kernel_rdr.tables.columns import spans

_QUOTED, _TAG = re.compile("`(.*?)`"), re.compile("__tag_[0-9a-f]{8}")


def _tagged(name: str) -> str:
    """Append a hash, since formulaic drops punctuation and would confuse `a ($)` with `a (%)`."""
    return name if name.isidentifier() else f"{name}__tag_{crc32(name.encode()):08x}"


def parse(formula: str) -> list[Any]:
    """Return the terms of a right-hand side."""
    from formulaic import Formula, SimpleFormula

    try:
        terms = Formula(_QUOTED.sub(lambda name: f"`{_tagged(name[1])}`", formula))
    except Exception as error:
        raise InputError(
            argument("formula", formula) + f" cannot be read: {_reason(error)}"
        ) from None
    if not isinstance(terms, SimpleFormula):
        raise InputError(
            argument("formula", formula)
            + " must be a right-hand side only, such as 'd * x + I(age**2)'. The design already "
            "names the outcome."
        )
    return list(terms)


def variables(term: Any, columns: Collection[str]) -> set[str]:
    """Return the names that a term reads. Formulaic misses those inside `bs` or `center`."""
    from formulaic.transforms import TRANSFORMS

    found = set()
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            found.add(factor.expr)
        elif factor.eval_method.value == "python":
            code = _QUOTED.sub(lambda quoted: f"Q({quoted[1]!r})", factor.expr)
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
            calls = [node for node in nodes if isinstance(node, ast.Call)]
            quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q"]
            found |= {str(node.value) for node in quoted if isinstance(node, ast.Constant)}
            functions = [call.func for call in calls]
            names = {n.id for n in nodes if isinstance(n, ast.Name) and n not in functions}
            found |= names - ({*TRANSFORMS, *dir(builtins)} - set(columns))
    return {_TAG.sub("", name) for name in found}


def column_names(stage: Stage, treatments_only: bool = False) -> list[str]:
    at = spans(stage.columns).items()
    return [str(name) for name, own in at if not treatments_only or own.start in stage.treatments]


class Expansion:
    """The formula's terms that a stage has the columns for, with encodings fitted to its rows.

    Attributes
    ----------
    labels : a name for each of the p columns
    constant, treatments, linear : arrays of shape (p,)
        Masks of the intercept, the terms in the treatments alone, and untransformed main effects.
    """

    def __init__(self, formula: str, stage: Stage, known: Collection[str]) -> None:
        from formulaic import SimpleFormula

        self._formula, self._columns = formula, stage.columns
        own, treatments = set(column_names(stage)), set(column_names(stage, treatments_only=True))
        terms = [t for t in parse(formula) if variables(t, known) <= own - set(stage.withheld)]
        if not terms:
            raise InputError(
                argument("formula", formula)
                + f" has no term for the stage with the columns {sorted(own)}. Add an intercept "
                "or one of those."
            )
        # A filled value must not pass for a real one, so its indicator comes with it.
        read = {name for term in terms for name in variables(term, known)}
        for column in stage.columns:
            indicates = column.missing is not None and str(column.missing) in read
            if indicates and column.name not in read:
                terms += parse(f"0 + `{column.name}`")
        matrix = self._evaluate(SimpleFormula(terms), stage.inputs)
        self._spec = matrix.model_spec
        self.labels = [_TAG.sub("", label) for label in self._spec.column_names]
        self.constant, self.treatments, self.linear = np.zeros((3, len(self.labels)), dtype=bool)
        for term, at in self._spec.term_slices.items():
            reads = variables(term, known)
            self.constant[at] = str(term) == "1"
            self.treatments[at] = bool(reads) and reads <= treatments
            self.linear[at] = any(_TAG.sub("", str(term)) in (n, f"C({n})") for n in reads)
        values = np.asarray(matrix, dtype=float)
        for row in self._probes(stage, values, known):
            alone, together = self(stage.inputs[[row]])[0], values[row]
            if not np.allclose(alone, together, rtol=1e-7, atol=1e-9 * np.abs(together).max()):
                raise InputError(
                    argument("formula", formula)
                    + " has a term whose value in one row depends on other rows, so it would "
                    "change at the counterfactual points. Use center(x) or scale(x), which "
                    "remember their constants, or compute the column beforehand."
                )

    def _probes(self, stage: Stage, values: Array, known: Collection[str]) -> set[int]:
        """The rows where each computed term, and each column that it reads, is least and greatest.

        A term that depends on other rows, such as one with a quantile, changes its value when one
        of these rows is evaluated alone.
        """
        at, probed = {str(name): span for name, span in spans(stage.columns).items()}, []
        for term, own in self._spec.term_slices.items():
            if any(factor.eval_method.value == "python" for factor in term.factors):
                probed += [stage.inputs[:, at[name].start] for name in variables(term, known)]
                probed += [values[:, own.start], values[:, own.stop - 1]]
        return {int(end) for column in probed for end in (column.argmin(), column.argmax())}

    def __call__(self, points: Array) -> Array:
        """Evaluate the terms at encoded inputs of shape (n, d), giving (n, p)."""
        if not len(points):
            return np.empty((0, len(self.labels)))
        return np.array(self._evaluate(self._spec, points), dtype=np.float64)

    def _evaluate(self, terms: Any, points: Array) -> Any:
        from formulaic.errors import DataMismatchWarning

        at = spans(self._columns)
        columns = {str(c.name): c.decode(points[:, at[c.name]]) for c in self._columns}
        frame = pd.DataFrame(columns | {_tagged(name): own for name, own in columns.items()})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = terms.get_model_matrix(
                    frame, context={}, na_action="ignore", output="numpy"
                )
        except Exception as error:
            raise InputError(
                argument("formula", self._formula)
                + " cannot be evaluated at the observed or counterfactual points: "
                f"{_reason(error)} Change that term."
            ) from error
        bad = ~np.isfinite(np.asarray(matrix, dtype=float))
        if bad.any():
            column = bad.any(axis=0).argmax()
            name = _TAG.sub("", matrix.model_spec.column_names[column])
            raise InputError(
                f"The formula's term {name!r} is missing or "
                f"infinite in {count(int(bad[:, column].sum()), 'row')} of the observed or "
                "counterfactual points. Use a transformation that is defined there, and that "
                "does not depend on other rows."
            )
        return matrix


def _reason(error: Exception) -> str:
    return _TAG.sub("", str(error)).partition("\n")[0].rstrip(".") + "."

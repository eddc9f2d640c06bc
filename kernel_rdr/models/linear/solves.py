"""Every solve of a linear stage, from the R of its dictionary alone.

With rows scaled by `s = sqrt(weights / n)`, the dictionary is `s Phi = Q R`, so `G = R'R`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, argument
from kernel_rdr.models.linear.balance import Balance
from kernel_rdr.models.linear.dictionary import Dictionary
from kernel_rdr.models.linear.programmes import ACCURACY
from kernel_rdr.models.penalties import ConvexPenalty, Penalty, Ridge
from kernel_rdr.solvers.least_squares import LeastSquares
from kernel_rdr.solvers.problem import Precision, SolveReport
from kernel_rdr.solvers.quadratic import OPTIMALITY, NotConverged, Quadratic, Unbounded


class Coefficients(NamedTuple):
    """The coefficients of the fit, (p, k), and of the constant function, (p, 1).

    Each of `roots` pairs some chains with an H for which their hat matrix is `Q H H' Q'`.
    """

    fit: Array
    constant: Array
    roots: list[tuple[slice, Array]]


class LinearSolves:
    """Solves a linear stage's problems under any penalty, and reuses their factorisations."""

    def __init__(self, factor: Array, dictionary: Dictionary, position: int) -> None:
        self.factor, self.dictionary, self.free = factor, dictionary, dictionary.free
        self._position = position
        self._factorisations: dict[bytes, LeastSquares] = {}

    def regress(self, penalty: Penalty, projected: Array) -> Coefficients:
        """Solve for the regression's coefficients, given `projected = Q' s response`."""
        constant = self.dictionary.intercept[:, None].astype(float)
        if direct := self._closed_form(penalty):
            roots = [(slice(None), direct.left)]
            return Coefficients(direct.solve(projected), direct.shortest(constant), roots)
        solution, each = self._iterate(penalty, self.factor.T @ projected, leverages=True)
        return Coefficients(solution, constant, [(slice(j, j + 1), h) for j, h in enumerate(each)])

    def represent(self, penalty: Penalty | Balance, target: Array) -> tuple[Array, Array]:
        """Return the representer's coefficients b, and `R b` to more digits than a product has."""
        if isinstance(penalty, Balance):
            # Posed on the span of the dictionary, so that the weights lie in it exactly.
            span, reduced = self._span, self._span.left.T @ self.factor
            each = self.programmed(penalty, [(reduced, tau, None) for tau in target.T])
            return span.right @ np.column_stack(each), span.left @ np.column_stack(each)
        if direct := self._closed_form(penalty):
            whitened = direct.right.T @ target
            return direct.right @ whitened, direct.left @ whitened
        coefficients = self._iterate(penalty, target)[0]
        return coefficients, self.factor @ coefficients

    def programmed(
        self, balance: Balance, problems: list[tuple[Array, Array, Array | None]]
    ) -> list[Array]:
        """Solve `Balance.programme` for each factor, target and scale."""
        posed = [(factor, self.free, target, scale) for factor, target, scale in problems]
        with self._explained(balance):
            return balance.solve_all(posed, self._position)

    def unreached(self, penalty: Penalty | Balance, target: Array) -> Array:
        """A target's part along the combinations that vanish on the rows and have no penalty."""
        if isinstance(penalty, Balance):
            return target[:0]
        if direct := self._closed_form(penalty):
            return direct.null.T @ target
        return self._quadratic.trend.null.T @ target[self.free]

    def account(self, side: str, penalty: Penalty | Balance) -> SolveReport:
        """Describe a solve. `side` is "penalty" or "riesz_penalty", and `penalty` its value."""
        if isinstance(penalty, Balance):
            name, precision = "Clarabel", Precision(ACCURACY, 0)
        elif direct := self._closed_form(penalty):
            name, precision = "QR", Precision(direct.error, direct.error)
        else:
            name = "ADMM" if isinstance(penalty, ConvexPenalty) else "active set"
            error = self._quadratic.trend.error
            precision = Precision(max(OPTIMALITY, error), error)
        notes = {"rank": self._span.left.shape[1]}
        precision = precision.worse(Precision(1e-12, 1e-12))
        return SolveReport(name, precision, notes, {side: _plain(penalty)})

    @property
    def _span(self) -> LeastSquares:
        return self._least_squares(np.zeros(len(self.free)))

    @cached_property
    def _quadratic(self) -> Quadratic:
        return Quadratic(self.factor, self.free)

    def _closed_form(self, penalty: Penalty) -> LeastSquares | None:
        """Return a direct solver if the penalty is a ridge of known strength, or else None."""
        diagonal = None if penalty.tuned else penalty.diagonal(self.free)
        return None if diagonal is None else self._least_squares(diagonal)

    def _least_squares(self, diagonal: Array) -> LeastSquares:
        if diagonal.tobytes() not in self._factorisations:
            self._factorisations[diagonal.tobytes()] = LeastSquares(self.factor, diagonal)
        return self._factorisations[diagonal.tobytes()]

    def _iterate(
        self, penalty: Penalty, targets: Array, leverages: bool = False
    ) -> tuple[Array, list[Array]]:
        """Minimise for each chain. Return coefficients (p, k), and roots of the hat matrices."""
        quadratic, solutions, roots = self._quadratic, [], []
        for target in targets.T:
            reduced = quadratic.reduce(target)
            with self._explained(penalty):
                found = penalty.minimize(quadratic, reduced)
            solutions.append(quadratic.expand(found, target))
            if leverages:
                slope = penalty.sensitivity(quadratic, reduced, found)
                values, vectors = np.linalg.eigh(quadratic.factor @ slope @ quadratic.factor.T)
                roots.append(np.hstack([quadratic.trend.left, vectors * values.clip(0, 1) ** 0.5]))
        return np.column_stack(solutions), roots

    @contextmanager
    def _explained(self, penalty: Penalty | Balance) -> Iterator[None]:
        where = f"At stage {self._position}, the {type(penalty).__name__} problem"
        try:
            yield
        except Unbounded:
            raise InputError(
                f"{where} for the weights is unbounded: some combination of the dictionary is "
                "zero in the data but not at the counterfactual points, and the penalty is too "
                "weak to hold it. Raise riesz_penalty, use ElasticNet or Ridge, or drop columns."
            ) from None
        except NotConverged as failure:
            more = ", or raise max_iterations" if isinstance(penalty, ConvexPenalty) else ""
            raise InputError(
                f"{where} did not converge: its optimality conditions are off by "
                f"{failure.args[0]:.1e}. Pass "
                + argument("standardize", True)
                + f", drop nearly collinear columns, strengthen the penalty{more}."
            ) from None


def _plain(penalty: Penalty | Balance) -> float | Penalty | Balance:
    """Return a scalar ridge as a plain number, and any other penalty unchanged."""
    if isinstance(penalty, Ridge) and isinstance(penalty.strength, float):
        return penalty.strength
    return penalty

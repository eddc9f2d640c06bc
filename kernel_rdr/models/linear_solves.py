"""Every solve of a linear stage, from the R of its dictionary alone.

With rows scaled by `s = sqrt(weights / n)`, the dictionary is `s Phi = Q R`, so `G = R'R`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.designs.arrays import Array
from kernel_rdr.errors import InputError
from kernel_rdr.models.balance import Balance
from kernel_rdr.models.dictionary import Dictionary
from kernel_rdr.models.model import StageReport
from kernel_rdr.models.penalties import ConvexPenalty, Penalty, Ridge
from kernel_rdr.solvers.least_squares import LeastSquares
from kernel_rdr.solvers.problem import Precision
from kernel_rdr.solvers.programmes import ACCURACY
from kernel_rdr.solvers.quadratic import OPTIMALITY, NotConverged, Quadratic, Unbounded


class Solved(NamedTuple):
    """The coefficients, (p, k), and those of the constant function, (p, 1).

    Each of `roots` pairs some chains with an H for which their hat matrix is `Q H H' Q'`.
    """

    coefficients: Array
    constant: Array
    roots: list[tuple[slice, Array]]


class LinearSolves:
    """The two penalties may be replaced until they are used, to give them a strength."""

    def __init__(
        self,
        factor: Array,
        dictionary: Dictionary,
        penalties: tuple[Penalty, Penalty | Balance],
        position: int,
    ) -> None:
        self.factor, self.dictionary, self.free = factor, dictionary, dictionary.free
        self.penalty, self.riesz_penalty = penalties
        self._position = position
        self._nulls: list[Array] = []
        self._precision = Precision(1e-12, 1e-12)
        self._direct: dict[bytes, LeastSquares] = {}

    @property
    def span(self) -> LeastSquares:
        return self._least_squares_at(np.zeros(len(self.free)))

    def regress(self, projected: Array) -> Solved:
        """From `Q' s response`."""
        constant = self.dictionary.intercept[:, None].astype(float)
        if direct := self._least_squares(self.penalty):
            roots = [(slice(None), direct.left)]
            return Solved(direct.solve(projected), direct.shortest(constant), roots)
        solution, each = self._iterate(self.penalty, self.factor.T @ projected, leverages=True)
        return Solved(solution, constant, [(slice(j, j + 1), root) for j, root in enumerate(each)])

    def represent(self, target: Array) -> tuple[Array, Array]:
        """The representer's coefficients b, and `R b`, which is more accurate than the product."""
        penalty = self.riesz_penalty
        if isinstance(penalty, Balance):
            # Posed on the span of the dictionary, so that the weights lie in it exactly.
            span, reduced = self.span, self.span.left.T @ self.factor
            whitened = np.column_stack(self.programmed([(reduced, tau, None) for tau in target.T]))
            return span.right @ whitened, span.left @ whitened
        if direct := self._least_squares(penalty):
            whitened = direct.right.T @ target
            return direct.right @ whitened, direct.left @ whitened
        coefficients = self._iterate(penalty, target)[0]
        return coefficients, self.factor @ coefficients

    def programmed(self, problems: list[tuple[Array, Array, Array | None]]) -> list[Array]:
        """`Balance.programme`'s solution for each factor, target and scale."""
        assert isinstance(self.riesz_penalty, Balance)
        self._precision = self._precision.worse(Precision(ACCURACY, 0))
        posed = [(factor, self.free, target, scale) for factor, target, scale in problems]
        with self._explained(self.riesz_penalty):
            return self.riesz_penalty.solve_all(posed, self._position)

    def implied(self, target: Array) -> tuple[Array, Array]:
        """As `represent`, for the weights that the outcome regression implies."""
        direct = self._least_squares(self.penalty)
        if direct is None:
            raise InputError(
                f"Under {self.penalty}, the estimate is not a weighted sum of outcomes, so there "
                "are no augmented weights. Use a ridge penalty for the outcomes."
            )
        whitened = direct.right.T @ target
        return direct.right @ whitened, direct.left @ whitened

    def unreached(self, target: Array) -> Array:
        """A target's part along the unpenalised combinations that vanish on the rows."""
        return np.hstack(self._nulls).T @ target

    def described(self, model: Any, rows: int) -> dict[str, Any]:
        """The fields of a `StageFit` that hold no function."""
        penalties = (self.penalty, self.riesz_penalty)
        shown = [_plain(penalty) for penalty in penalties]
        report = StageReport(
            rows=rows,
            columns=tuple(self.dictionary.labels),
            solver=" and ".join(dict.fromkeys(map(self._solver_name, penalties))),
            kernel=None,
            penalty=shown[0],
            riesz_penalty=shown[1],
            convergence={"rank": self.span.left.shape[1], "tolerance": self._precision.residual},
        )
        model = replace(model, penalty=shown[0], riesz_penalty=shown[1])
        return {
            "model": model,
            "report": report,
            "penalties": penalties,
            "precision": self._precision,
        }

    def _least_squares(self, penalty: Penalty) -> LeastSquares | None:
        """The closed form, if the penalty is a ridge."""
        diagonal = penalty.diagonal(self.free)
        if diagonal is None:
            return None
        direct = self._least_squares_at(diagonal)
        self._nulls.append(direct.null)
        self._precision = self._precision.worse(Precision(direct.error, direct.error))
        return direct

    def _least_squares_at(self, diagonal: Array) -> LeastSquares:
        if diagonal.tobytes() not in self._direct:
            self._direct[diagonal.tobytes()] = LeastSquares(self.factor, diagonal)
        return self._direct[diagonal.tobytes()]

    def _iterate(
        self, penalty: Penalty, targets: Array, leverages: bool = False
    ) -> tuple[Array, list[Array]]:
        """Coefficients (p, k), and for each chain a root of the linearised hat matrix."""
        quadratic, solutions, roots = Quadratic(self.factor, self.free), [], []
        for target in targets.T:
            reduced = quadratic.reduce(target)
            with self._explained(penalty):
                found = penalty.minimize(quadratic, reduced)
            solutions.append(quadratic.expand(found, target))
            if leverages:
                slope = penalty.sensitivity(quadratic, reduced, found)
                values, vectors = np.linalg.eigh(quadratic.factor @ slope @ quadratic.factor.T)
                roots.append(np.hstack([quadratic.trend.left, vectors * values.clip(0, 1) ** 0.5]))
        null = np.zeros((len(self.free), quadratic.trend.null.shape[1]))
        null[self.free] = quadratic.trend.null
        self._nulls.append(null)
        error = quadratic.trend.error
        self._precision = self._precision.worse(Precision(max(OPTIMALITY, error), error))
        return np.column_stack(solutions), roots

    def _solver_name(self, penalty: Penalty | Balance) -> str:
        if isinstance(penalty, Balance):
            return "Clarabel"
        if penalty.diagonal(self.free) is not None:
            return "QR"
        return "ADMM" if isinstance(penalty, ConvexPenalty) else "active set"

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
                f"{failure.args[0]:.1e}. Pass standardize=True, drop nearly collinear columns, "
                f"strengthen the penalty{more}."
            ) from None


def _plain(penalty: Penalty | Balance) -> Any:
    """A scalar ridge as the number that it is."""
    if isinstance(penalty, Ridge) and isinstance(penalty.strength, float):
        return penalty.strength
    return penalty

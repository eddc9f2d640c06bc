"""Weights of least variance under a bound or a price on imbalance, by Clarabel."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from kernel_rdr.arrays import Array
from kernel_rdr.solvers.quadratic import NotConverged

ACCURACY = 1e-8  # The largest error that is accepted in feasibility and in the duality gap.


class Infeasible(ArithmeticError):
    """No point meets the constraints."""


@dataclass(frozen=True, eq=False)
class Programme:
    """A balancing programme in u, of shape (r,), whose imbalance is `s = |matrix u - target|`.

    Also `exact u = exact_target`, and `lower <= u <= upper` where those are given.
    """

    matrix: Any
    target: Array
    norm: str
    exact: Array
    exact_target: Array
    lower: Array | None = None
    upper: Array | None = None

    def imbalance(self, u: Array) -> float:
        gaps = np.abs(self.matrix @ u - self.target)
        return float(gaps.max(initial=0) if self.norm == "linf" else np.linalg.norm(gaps))

    def penalised(self, penalty: float) -> Array:
        """Minimise `s^2 + penalty |u|^2`."""
        return self._solve(variance=1, price=1 / penalty)

    def constrained(self, tolerance: float) -> Array:
        """Minimise `|u|^2` subject to `s <= tolerance`."""
        if self.norm == "linf" or tolerance == 0:
            return self._solve(variance=1, price=0, tolerance=tolerance)

        # As a cone, the l2 ball is solved to four or five digits. Searching for its multiplier
        # takes a dozen quadratic programmes, and gives ten digits.
        @cache
        def excess(log_price: float) -> float:
            return self.imbalance(self._solve(1, math.exp(log_price))) / tolerance - 1

        unconstrained = self._solve(variance=1, price=0)
        if self.imbalance(unconstrained) <= tolerance:
            return unconstrained
        if self.least_imbalance() > tolerance:
            raise Infeasible
        side = math.copysign(4, excess(0.0))
        for step in range(15):
            if excess(side * (step + 1)) * side <= 0:
                log_price = brentq(excess, side * step, side * (step + 1), xtol=1e-10)
                return self._solve(1, math.exp(log_price))
        raise NotConverged(abs(excess(side * 15)))

    def least_imbalance(self) -> float:
        return self.imbalance(self._solve(variance=0, price=1))

    def _solve(self, variance: float, price: float, tolerance: float | None = None) -> Array:
        """Minimise `variance |u|^2 + price |e|^2`.

        For l2, e is the vector of gaps. For linf it is one number that bounds them all, unless
        `tolerance` does.
        """
        import clarabel

        if not self.target.any() and not self.exact_target.any():  # As for a chain that has ended.
            return np.zeros(self.matrix.shape[1])
        # Scale long rows to length 1, or a large column, such as income squared, seems infeasible.
        matrix = sparse.csr_array(self.matrix)
        units = np.sqrt(matrix.power(2).sum(axis=1)).clip(min=1)
        matrix, target = sparse.diags_array(1 / units) @ matrix, self.target / units
        (m, r), by_bound = matrix.shape, self.norm == "linf"
        extra = 0 if tolerance is not None else 1 if by_bound else m
        rows: list[tuple[Any, Array, Any]] = []

        def require(cone: Any, on_u: Any, b: Any, on_e: Any = None) -> None:
            """Require that `b - on_u u - on_e e` lies in the cone."""
            if size := on_u.shape[0]:
                parts = [on_u, (size, extra) if on_e is None else on_e]
                block = sparse.hstack([sparse.csc_array(part) for part in parts])
                rows.append((block, np.asarray(b, dtype=float), cone(size)))

        equal, at_most = clarabel.ZeroConeT, clarabel.NonnegativeConeT
        require(equal, self.exact, self.exact_target)
        if tolerance == 0:
            require(equal, matrix, target)
        elif by_bound:
            both = np.tile(1 / units, 2)
            bounds = np.r_[target, -target] + (tolerance or 0) * both
            require(at_most, sparse.vstack([matrix, -matrix]), bounds, -both[:, None][:, :extra])
        else:
            require(equal, matrix, target, -sparse.diags_array(1 / units))
        for sign, bound in ((-1, self.lower), (1, self.upper)):
            if bound is not None:
                require(at_most, sign * sparse.eye_array(r), sign * bound)
        if not rows:
            return np.zeros(r)

        blocks, sides, cones = zip(*rows, strict=True)
        curvature = np.r_[np.full(r, float(variance)), np.full(extra, float(price))]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        for accuracy in (1e-12, 1e-9):
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
            settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = ACCURACY
            settings.reduced_tol_feas = ACCURACY
            objective = sparse.diags_array(curvature, format="csc"), np.zeros(r + extra)
            constraints = sparse.vstack(blocks, format="csc"), np.concatenate(sides), list(cones)
            solution = clarabel.DefaultSolver(*objective, *constraints, settings).solve()
            if "PrimalInfeasible" in str(solution.status):
                raise Infeasible
            if "Solved" in str(solution.status):
                return np.array(solution.x[:r])
        raise NotConverged(max(solution.r_prim, solution.r_dual))

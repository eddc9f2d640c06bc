"""Weights stated as a balancing programme, in place of a Riesz penalty."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.models.checks import non_negative, one_of
from kernel_rdr.models.linear.programmes import Infeasible, Programme
from kernel_rdr.solvers.least_squares import LeastSquares
from kernel_rdr.solvers.quadratic import NotConverged

_NORMS = {2: "l2", math.inf: "linf", "inf": "linf", "l-infinity": "linf"}


@dataclass(frozen=True)
class Balance:
    """A `riesz_penalty` for `Linear`: the weights of least variance that balance the dictionary.

    The imbalance is the norm of `G eta - tau` on the penalised columns. Those of the trend are
    balanced exactly. With `on_path`, `simplex` or `cap`, weights are free for each row and need
    not be a combination of the dictionary. All three together are dynamic covariate balancing.

    Parameters
    ----------
    tolerance : float
        The constrained form: minimise `eta' G eta` with the imbalance at most this.
    norm : {"linf", "l2"}
        The norm in which the imbalance is measured.
    penalty : float
        The penalised form, in place of a tolerance: minimise `imbalance^2 + penalty eta' G eta`.
    on_path : bool
        Weight only the rows whose treatments are the regime's.
    simplex : bool
        Weights are not negative, and sum to one.
    cap : float, optional
        The largest weight, on the scale on which weights sum to one.
    """

    tolerance: float | None = None
    norm: str | float = "linf"
    _: KW_ONLY
    penalty: float | None = None
    on_path: bool = False
    simplex: bool = False
    cap: float | None = None

    def __post_init__(self) -> None:
        norm = one_of("norm", self.norm, ("l2", "linf", *_NORMS))
        object.__setattr__(self, "norm", _NORMS.get(norm, norm))
        if (self.tolerance is None) == (self.penalty is None):
            raise InputError("Balance takes a tolerance or a penalty. Pass exactly one of them.")
        for name in ("tolerance", "penalty", "cap"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, non_negative(name, getattr(self, name)))
        if self.penalty == 0:
            raise InputError(
                "Balance needs a positive penalty. For exact balance, pass tolerance=0."
            )

    @property
    def by_row(self) -> bool:
        """Whether each row's weight is a variable of its own."""
        return self.on_path or self.simplex or self.cap is not None

    def rows(self, stage: Stage, chain: int) -> Array:
        """Return the rows that may carry a chain's weight, as a mask."""
        if not stage.signs[:, chain].any():  # The chain has ended, and its weights are zero.
            return np.ones(len(stage.inputs), dtype=bool)
        [first, *others] = np.flatnonzero(stage.signs[:, chain])
        plain = not others and stage.signs[first, chain] == 1 and stage.by_row[first] is None
        if (self.on_path or self.simplex) and not plain:
            raise InputError(
                "Balance with on_path or simplex needs each chain to be one mean, not a signed "
                "sum. Give each side its own chain, and take the difference as a contrast."
            )
        if not self.on_path:
            return np.ones(len(stage.inputs), dtype=bool)
        path = stage.points[first][:][:, stage.treatments]
        if (path != path[0]).any():
            raise InputError(
                "Balance(on_path=True) needs a fixed treatment path. State the regime as a "
                "tuple, or pass on_path=False."
            )
        return (stage.inputs[:, stage.treatments] == path[0]).all(axis=1)

    def programme(
        self, factor: Array, free: Array, target: Array, scale: Array | None = None
    ) -> Programme:
        """Pose the programme in u, where `G eta = factor' u`.

        If each row's weight is a variable of its own, the weights are `scale * u`.
        """
        exact, wanted = factor[:, free], target[free]
        lower = upper = None
        if scale is not None and self.simplex:
            exact, wanted, lower = np.column_stack([exact, scale]), np.r_[wanted, 1], 0 * scale
        if scale is not None and self.cap is not None:
            upper = self.cap / scale
        # On a path the trend's columns repeat each other, which an interior-point method dislikes.
        span = LeastSquares(exact)
        if np.abs(span.null.T @ wanted).max(initial=0) > 1e-7 * (1 + np.abs(wanted).max(initial=0)):
            raise Infeasible
        # Subtracting the part that the exact constraints determine also removes large offsets.
        fixed, settled = span.right.T @ wanted, factor[:, ~free].T @ span.left
        matrix, rest = factor[:, ~free].T - settled @ span.left.T, target[~free] - settled @ fixed
        return Programme(matrix, rest, str(self.norm), span.left.T, fixed, lower, upper)

    def solve(self, programme: Programme) -> Array:
        if self.tolerance is not None:
            return programme.constrained(self.tolerance)
        assert self.penalty is not None
        return programme.penalised(self.penalty)

    def solve_all(
        self, problems: list[tuple[Array, Array, Array, Array | None]], t: int
    ) -> list[Array]:
        """Solve for each chain's u at stage t. An error names a tolerance that suits all chains."""
        try:
            return [self.solve(self.programme(*problem)) for problem in problems]
        except (Infeasible, NotConverged) as failure:
            try:
                least = max(self.programme(*problem).least_imbalance() for problem in problems)
            except Infeasible:
                raise InputError(
                    f"At stage {t}, no tolerance makes Balance feasible: the allowed rows cannot "
                    "balance the trend, or sum to one under the cap. Raise the cap, choose a "
                    "smaller trend, or choose a regime that more rows follow."
                ) from None
            if self.tolerance is None or least < (1 - 1e-4) * self.tolerance:
                raise NotConverged(*failure.args or [math.nan]) from None
            raise InputError(
                f"At stage {t}, Balance with tolerance {self.tolerance:g} is infeasible. "
                f"The smallest feasible tolerance is {_rounded_up(least):g}. Pass at least that."
            ) from None


def _rounded_up(value: float) -> float:
    """Round up to four digits, with enough slack that the programme is strictly feasible."""
    value = max(value * (1 + 1e-5), 1e-8)
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / unit) * unit

"""The low-rank solver for any number of rows. It reads rows in blocks and keeps r x r sums."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks, on_host
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.progress import advance
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.half_products import gram_of, symmetric, times_upper
from kernel_rdr.solvers.low_rank.gram import Gram, InverseFactor, RotatedFit, block_rows, sums
from kernel_rdr.solvers.low_rank.landmarks import (
    LandmarkFeatures,
    RankRule,
    candidate_count,
    choose_landmarks,
)
from kernel_rdr.solvers.problem import (
    Precision,
    Problem,
    Representer,
    Solution,
    Solver,
    whole_number,
)

FIRST_RANK = 250
_SKETCH_ROWS, _SKETCH_WIDTH = 50_000, 14
_MOST_KEPT = 2**24  # Values of features, which take 128 MB.
# Beyond this, the factor and the kernel would round so differently that identities lost digits.
_STEADY = 5e5


@dataclass(frozen=True)
class Nystrom(Solver):
    """The kernel's projection on `rank` landmarks, in O(n rank^2) time and O(n + rank^2) memory.

    Parameters
    ----------
    rank : int, optional
        The default starts at 250 and doubles until the estimates settle.
    tolerance : float
        The estimates have settled when a doubling moves none by more than this many standard
        errors.
    max_rank : int, optional
        The rank at which doubling stops, with a warning if the estimates have not settled. The
        default limits the time: 4,000 up to 250,000 rows, 2,000 up to 2 million, and 1,000 beyond.
        The default kernel's linear terms come on top of that.
    seed : int, optional
        The seed for choosing the landmarks. The default comes from `fit`.
    landmarks : whole numbers, optional
        Your own landmarks, as the positions of rows in the frame, counted from 0. A stage uses
        those of them that it has, except any that the others already span. Leave `rank` out.
    """

    rank: int | None = None
    _: KW_ONLY
    tolerance: float = 0.2
    max_rank: int | None = None
    seed: int | None = None
    landmarks: Any = field(default=None, repr=False)
    in_parts = True

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not self.tolerance > 0:
            raise InputError(f"tolerance={self.tolerance!r} must be a positive number, as 0.2 is.")
        if self.landmarks is not None:
            given = np.asarray(on_host(self.landmarks))
            whole = given.ndim == 1 and given.size and given.dtype.kind in "iu" and given.min() >= 0
            if not whole or self.rank not in (None, len(np.unique(given))):
                raise InputError(
                    "landmarks takes the positions of rows, as in [0, 5, 9], and then there is no "
                    "rank to give. For a mask, pass np.flatnonzero(mask)."
                )
            object.__setattr__(self, "landmarks", tuple(np.unique(given).tolist()))
            object.__setattr__(self, "rank", len(self.landmarks))
        whole_number("rank", self.rank)
        whole_number("max_rank", self.max_rank, least=2)
        whole_number("seed", self.seed, least=0)

    @property
    def starting_rank(self) -> int:
        return self.rank or min(FIRST_RANK, self.rank_limit(rows=0) // 2)

    def rank_limit(self, rows: int) -> int:
        return self.max_rank or (4000 if rows <= 250_000 else 2000 if rows <= 2_000_000 else 1000)

    def filled(self, seed: int) -> "Nystrom":
        """Return a copy in which a missing rank or seed is replaced by its default."""
        return replace(self, rank=self.starting_rank, seed=seed if self.seed is None else self.seed)

    def prepare(self, problem: Problem) -> "LowRankSystem":
        return LowRankSystem(problem, self.filled(problem.seed))

    def memory(self, rows: int, stages: int) -> float:
        rank = min(self.starting_rank, rows)
        pivoting = rank * min(rows, candidate_count(rank))
        squares = max(pivoting + (2 + 2 * stages) * rank**2, (6 + 2 * stages) * rank**2)
        return 8.0 * (squares + 16 * stages * rows)


class LowRankSystem:
    """The features and their Gram matrix. Each pass over the rows is done part by part."""

    def __init__(self, problem: Problem, solver: Nystrom, rule: RankRule | None = None) -> None:
        assert problem.candidates is not None
        assert solver.seed is not None
        self.problem, self.rows, self.solver = problem, problem.rows, solver
        drawn = problem.candidates(candidate_count(solver.starting_rank), solver.seed)
        request = solver.starting_rank, solver.seed, rule or RankRule()
        self.features, known = choose_landmarks(problem.kernel, drawn, *request)
        # In a few thousand rows, all are candidates, so no pass needs to evaluate the kernel.
        reused = problem.kernel.dtype == torch.float64 and known.numel() <= _MOST_KEPT
        reused = reused and self.features.amplification < _STEADY
        reused = reused and np.array_equal(drawn.inputs, problem.inputs)
        #: X itself, which is kept until the first regression has used it.
        self.kept = known.mul_(problem.scale) if reused else None
        rose = len(self.features) > solver.starting_rank
        if rule and (rose or self.features.missed[-1] < rule.negligible):
            self.solver = replace(solver, rank=len(self.features))
        self._gram: Gram | None = None

    @property
    def rough(self) -> Literal["sketched", "single"] | None:
        """How to get the leverages quickly, where they are all so small that this will do."""
        rows = self.rows.total(lambda part: len(part.inputs))
        if rows <= max(_SKETCH_ROWS, 20 * len(self.features)):
            return None
        sketched = self.problem.may_sketch and rows > 300 * len(self.features)
        return "sketched" if sketched else "single"

    @property
    def gram(self) -> Gram:
        if self._gram is None:
            self.moments(self.rows.lazily(lambda part: part.trend[:, :0]))
        assert self._gram is not None
        return self._gram

    def moments(self, projected: PerPart[Tensor]) -> Tensor:
        """`X' projected`. The Gram matrix is made once, and that pass gives these moments too."""
        if self._gram is not None:
            products = self.features.products
            return self.rows.total(
                lambda p, y: products(Points(p.inputs), None, p.scale * y)[1], projected
            )
        if self.kept is None:
            total = self.rows.total(partial(sums, self.features), projected)
            rank, complete = len(self.features), self.features.completed
            thin = complete(total[rank:])
            squares = symmetric(complete(complete(symmetric(total[:rank])).T))
        else:
            thin = torch.cat([self.problem.trend, in_memory(projected)], dim=1).T @ self.kept
            squares = gram_of(self.kept)
            advance(self.kept.numel())
        on_trend, moments = thin.tensor_split([self.problem.trend.shape[1]])
        eps = torch.finfo(self.problem.kernel.dtype).eps
        self._gram = Gram(squares, on_trend, eps, self.features.amplification)
        return moments.T

    def without_trend(self, values: PerPart[Tensor]) -> tuple[PerPart[Tensor], Tensor]:
        """`P values`, and `Q' values`."""
        along = self.rows.total(lambda part, own: part.trend.T @ own, values)
        return self.rows.lazily(lambda part, own: own - part.trend @ along, values), along

    def representer(self, smooth: Tensor, trend: Tensor) -> Representer:
        """The weights `P X smooth + Q trend`."""
        values, _ = self.without_trend(self.rows.keep(partial(_values, self.features, smooth)))
        weights = self.rows.lazily(lambda part, own: own + part.trend @ trend, values)
        return Representer(weights, (smooth, trend - self.gram.on_trend @ smooth))

    def factor(self, ridge: float | Array, last: bool = False) -> "LowRankSmoother":
        """`ridge` is one number, or an array with a ridge for each column of the response."""
        return LowRankSmoother(self, ridge)

    @property
    def values(self) -> Tensor:
        """The eigenvalues of `X'P X`, in rising order."""
        return self.gram.spectrum[0]

    def degrees_of_freedom(self, ridges: Array) -> Array:
        """The trace of the hat matrix at each ridge."""
        gains = cast(Tensor, self.gram.factor(ridges).gains)
        return self.problem.trend.shape[1] + to_host(self.values @ gains)

    def report(self) -> dict[str, object]:
        return self.features.report()


def _values(features: LandmarkFeatures, smooth: Tensor, part: Problem) -> Tensor:
    return part.scale * features.products(Points(part.inputs), smooth, None)[0]


class LowRankSmoother:
    def __init__(self, system: LowRankSystem, ridge: float | Array) -> None:
        self.system, self.ridge = system, ridge

    @cached_property
    def root(self) -> InverseFactor:
        return self.system.gram.factor(self.ridge)

    @property
    def cutoff(self) -> float:
        return self.system.gram.cutoff

    @property
    def precision(self) -> Precision:
        return self.root.precision

    def regress(self, response: PerPart[Tensor]) -> Solution:
        rows, (projected, along) = self.system.rows, self.system.without_trend(response)
        moments = self.system.moments(projected)
        root, features = self.root, self.system.features
        hat = root.hat(moments)
        smooth = root.rotation @ hat.coefficients
        rough = self.system.rough if root.gains is None else None
        kept, self.system.kept = self.system.kept, None
        if kept is not None:
            work = partial(_residuals, kept, root.rotation, hat)
        elif rough:
            work = partial(_roughly, rough, features, root.rotation, hat)
        else:
            work = partial(_residuals, features.sections, features.whitener @ root.rotation, hat)
        residuals = rows.unzip(rows.lazily(work, projected))
        return Solution(smooth, along - root.on_trend @ smooth, *residuals)

    def adjoint(self, coefficients: Tensor, trend: Tensor) -> Representer:
        rotated = self.root.rotated(coefficients - self.root.on_trend.T @ trend)
        return self.system.representer(self.root.rotation @ rotated, trend)


def _residuals(
    source: Sections | Tensor, rotation: Tensor, hat: RotatedFit, part: Problem, projected: Tensor
) -> tuple[Tensor, Tensor]:
    """In sample and held out. `source` is X, or the kernel that `rotation` also whitens."""
    rotated = times_upper if hat.gains is None else torch.matmul

    def features(rows: slice | Tensor) -> Tensor:
        if isinstance(source, Tensor):
            advance((x := source[rows]).numel())
            return rotated(x, rotation)
        x = source.dense(part.inputs[rows if isinstance(rows, slice) else to_host(rows)])
        x = rotated(x, rotation)
        return x.mul_(part.scale[rows]) if part.weighted else x

    return hat.residuals(features, part.trend, part.clusters, projected)


def _roughly(
    how: str, features: LandmarkFeatures, root: Tensor, hat: RotatedFit, part: Problem, y: Tensor
) -> tuple[Tensor, Tensor]:
    """`_residuals`, with each leverage `|x|^2` from a few random projections of x, or in float32.

    A row whose leverage stands out is done exactly, as all rows of clusters are. Float32 moves a
    standard error only in about its ninth digit.
    """
    exact = cache(lambda: features.whitener @ root)
    if part.clusters is not None or (how == "single" and not features.reduces):
        return _residuals(features.sections, exact(), hat, part, y)
    k, probes, sketched = y.shape[1], hat.coefficients, how == "sketched"
    if sketched:
        signs = np.random.default_rng(0).choice([-1, 1], (len(root), _SKETCH_WIDTH))
        probes = torch.cat([probes, to_device(signs / _SKETCH_WIDTH**0.5, part.device)], dim=1)
    rotation = exact() if sketched else features.completed(root, left=True)
    thin, on_trend, single = rotation @ probes, hat.on_trend @ probes, rotation.float()
    residuals, leverages = torch.empty_like(y), part.trend.square().sum(dim=1)
    for span in blocks(len(y), 2**16 if sketched else block_rows(part.device, len(root))):
        trend, scale = part.trend[span], part.scale[span]
        if sketched:
            values = features.sections.products(part.inputs[span], thin, None)[0]
            values = values.mul_(scale).addmm_(trend, on_trend, alpha=-1)
            x = values[:, k:]
        else:
            x = features.reduced(part.inputs[span])
            values = (thin.T @ x.T).T.mul_(scale).addmm_(trend, on_trend, alpha=-1)
            x = times_upper(x.float(), single)
            x = x.mul_(scale.float()) if part.weighted else x
            x.addmm_(trend.float(), hat.on_trend.float(), alpha=-1)
        residuals[span] = y[span] - values[:, :k]
        leverages[span] += x.square_().sum(dim=1)
    held_out = residuals / (1 - leverages[:, None])
    if len(rows := (leverages > (0.005 if sketched else 0.5)).nonzero()[:, 0]):
        inputs, scale, trend = part.inputs[to_host(rows)], part.scale[rows], part.trend[rows]
        few = replace(part, inputs=inputs, scale=scale, trend=trend)
        held_out[rows] = _residuals(features.sections, exact(), hat, few, y[rows])[1]
    return residuals, held_out

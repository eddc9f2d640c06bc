"""Our own bound on the anchor, in the norm of fitted values.

`S_t = K_M (K_p + ridge)^-1` takes stage t's response to that of the stage before, and its spectral
norm is the stage's *gain*. The anchor's fitted values are `A_1 S_2 ... S_T Y`, so their norm is at
most `rho_1 * prod(gains) * |Y|`. The ridge is the Riesz ridge, there is no trend, and each norm is
a root mean square under the sampling weights. Nothing here forms an n by n matrix of its own.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points, blocks
from kernel_rdr.computing import computing
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import to_device, to_host
from kernel_rdr.identities.audit import Audit
from kernel_rdr.identities.comparison import dot, norm
from kernel_rdr.models.basis import BasisStage, apply_functional, pull_back
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.stage import KernelStage
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.solvers.half_products import add_lower_gram_, symmetric
from kernel_rdr.solvers.lanczos import largest_eigenvalue
from kernel_rdr.solvers.low_rank.gram import block_rows
from kernel_rdr.solvers.problem import Smoother


class Gains(NamedTuple):
    """For some chains: `gains` is (T - 1, chains), and the norms and `anchors` are (chains,).

    `odds`, (T,), has each `rho / (1 - rho)`, which keeps its digits where rho is nearly 1. An
    anchor is the estimate that the shrunken regressions give.
    """

    odds: Array
    gains: Array
    outcome_norms: Array
    fitted_norms: Array
    anchors: Array

    @property
    def rho(self) -> Array:
        return self.odds / (1 + self.odds)


@computing
def stage_gains(audit: Audit, chains: Sequence[int]) -> Gains:
    """Go backwards through the stages, with one stage's factors in memory at a time."""
    record, odds, gains = audit.record, list[float](), list[list[float]]()
    response = audit.outcome[:, chains]
    outcome_norms = norm(audit.stages[-1].scale * response)
    for t, settings in reversed(list(enumerate(audit.settings_without_trend))):
        prepared = settings.prepare(StageContext(record.dataset, t, record.device, record.seed))
        assert isinstance(prepared, BasisStage)
        own = (_Dual if audit.stages[t].dual else _Primal)(prepared, audit.stages[t].scale)
        odds.insert(0, own.odds())
        if t:
            stage = prepared.context.stage
            known: dict[bytes, float] = {}
            for chain in chains:
                if (key := stage.signs[:, chain].tobytes()) not in known:
                    known[key] = own.gain(stage.with_chains([chain]), audit.stages[t - 1].scale)
            gains.insert(0, [known[stage.signs[:, chain].tobytes()] for chain in chains])
        beta = own.coefficients(to_device(response, record.device))
        stage = prepared.context.stage.with_chains(chains)
        response = apply_functional(prepared.basis, beta, stage)
    fitted = norm(audit.stages[0].scale * to_host(own.values(beta)))
    anchors = dot(audit.population[:, chains], response)
    by_chain = np.reshape(gains, (-1, len(chains)))
    return Gains(np.array(odds), by_chain, outcome_norms, fitted, anchors)


class _Regression:
    """A stage's ridge regression. `scale`, (n, 1), has the roots of the rows' shares of weight."""

    def __init__(self, stage: BasisStage, scale: Array) -> None:
        self.stage, self.basis, self.device = stage, stage.basis, stage.context.device
        self.rows, self.scale = Points(stage.context.stage.inputs), to_device(scale, self.device)

    def values(self, coefficients: Tensor) -> Tensor:
        return self.basis.products(self.rows, coefficients, None)[0]


class _Dual(_Regression):
    """With a coefficient for each row, the norms come from Lanczos iteration on the solves."""

    @cached_property
    def _smoother(self) -> Smoother:
        stage = cast(KernelStage, self.stage)
        return stage.system.factor(float(stage.ridge), last=True)

    def coefficients(self, response: Tensor) -> Tensor:
        """The map is symmetric, so its transpose serves, which needs no leverages."""
        scaled = in_memory(self._smoother.adjoint(response, response[:0]).weights)
        return self.scale * len(scaled) ** 0.5 * scaled

    def odds(self) -> float:
        scale, n = self.scale, len(self.rows)
        top = largest_eigenvalue(lambda v: scale * self.values(scale * v), n, self.device)
        return top * len(self.rows) / float(cast(KernelStage, self.stage).ridge)

    def gain(self, link: Stage, before: Array) -> float:
        def squared(block: Tensor) -> Tensor:
            chains = link.with_chains([0] * block.shape[1])
            generated = apply_functional(self.basis, self.coefficients(block / self.scale), chains)
            target = pull_back(self.basis, chains, before**2 * generated)
            return self.coefficients(target) / self.scale

        return largest_eigenvalue(squared, len(self.rows), self.device) ** 0.5


class _Primal(_Regression):
    """With p features, one pass gives each Gram matrix, and the rest is p by p algebra."""

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues of G relative to the ridge, and the directions with `V' ridge V = I`."""
        stage: Any = self.stage
        p, n = len(self.basis), len(self.rows)
        if isinstance(stage, KernelStage):
            ridge = np.full(p, stage.ridge / n)
        else:
            ridge = stage.penalty.diagonal(self.basis.free)
        roots = to_device(ridge, self.device).rsqrt()[:, None]
        gram = self._gram([(self.rows, to_host(self.scale))])
        values, vectors = torch.linalg.eigh(roots * gram * roots.T)
        return values.clamp(min=0)[:, None], roots * vectors

    def _gram(self, terms: Sequence[tuple[Points, Array]]) -> Tensor:
        """`X'X`, where X is the sum of the features at some points, each row times its factor."""
        p = len(self.basis)
        total = self.scale.new_zeros(p, p)
        for rows in blocks(len(terms[0][0]), block_rows(self.device, p)):
            each = (
                self.basis.dense(Points(at[rows])).mul_(to_device(c[rows], self.device))
                for at, c in terms
            )
            add_lower_gram_(total, reduce(torch.add, each))
        return symmetric(total)

    def coefficients(self, response: Tensor) -> Tensor:
        values, vectors = self._spectrum
        moments = self.basis.products(self.rows, None, self.scale**2 * response)[1]
        return vectors @ (vectors.T @ moments / (1 + values))

    def odds(self) -> float:
        return float(self._spectrum[0][-1])

    def gain(self, link: Stage, before: Array) -> float:
        values, vectors = self._spectrum
        if not (terms := [(points, before * c) for points, c in link.terms if c.any()]):
            return 0.0
        half = vectors * (values.sqrt() / (1 + values)).T
        largest = torch.linalg.eigvalsh(half.T @ self._gram(terms) @ half)[-1]
        return float(largest.clamp(min=0).sqrt())

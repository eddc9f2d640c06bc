"""The estimator of the paper's kernel appendix, as differentiable functions of tensors.

There are T stages on the same n rows, with no trend and no sampling weights. Stage t has a kernel
k_t, observed inputs Z_t and counterfactual points Z_t^d. Its ridges, lambda_t and delta_t, are n
times `penalty` and `riesz_penalty`.

    K_p,t = k_t(Z_t, Z_t)     K_M,t = k_{t+1}(Z_{t+1}^d, Z_{t+1})     K_q = mean_i k_1(Z_1i^d, Z_1)

    backward    beta_T = (K_p,T + lambda_T)^-1 Y
                beta_t = (K_p,t + lambda_t)^-1 K_M,t beta_{t+1}
    forward     eta_1  = (K_p,1 + delta_1)^-1 K_q
                eta_t  = (K_p,t + delta_t)^-1 K_M,t-1' eta_{t-1}

    theta^P = K_q' beta_1     theta^Q = Y' eta_T     theta^DR = theta^P + sum_t eta_t' residual_t

The code treats the first stage like the others, with K_M,0 = k_1(Z_1^d, Z_1) and eta_0 = 1 / n.
Every tensor may have leading batch dimensions, which are written as `...` and are broadcast.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from kernel_rdr.design.tensors import Chain, StageTensors, tensors

__all__ = ["estimate", "matrices", "tensors"]

_BLOCK = 5_000_000  # With landmarks, the kernel is evaluated on so many pairs at a time.


class Matrices(NamedTuple):
    """The lists `K_p`, of T matrices, and `K_M`, of T - 1, and the vector `K_q`."""

    K_p: list[Tensor]
    K_M: list[Tensor]
    K_q: Tensor


class Estimates(NamedTuple):
    """What `estimate` returns. In a field that is by stage, the stage comes first.

    Attributes
    ----------
    estimate, plug_in, balancing : Tensor of shape (...)
        theta^DR, theta^P and theta^Q.
    std_error : Tensor of shape (...)
        The norm of `influence`. It is NaN if a row has leverage 1, as it may without a penalty.
    influence : Tensor of shape (..., n)
        Each row's share of the error, from leave-one-out residuals.
    weights : Tensor of shape (T, ..., n)
        Each eta_t.
    coefficients : Tensor of shape (T, ..., n)
        Each beta_t. With landmarks, a stage has one for each landmark, and then zeros if another
        stage has more.
    loo_error : Tensor of shape (T, ...)
        The mean squared leave-one-out residual.
    imbalance : Tensor of shape (T, ...)
        The most by which the weights miss their target for any function of norm 1. With landmarks,
        only the functions that they span count.
    """

    estimate: Tensor
    plug_in: Tensor
    balancing: Tensor
    std_error: Tensor
    influence: Tensor
    weights: Tensor
    coefficients: Tensor
    loo_error: Tensor
    imbalance: Tensor


def matrices(kernel: Any, inputs: Sequence[Any], points: Sequence[Any]) -> Matrices:
    """Compute `K_p`, `K_M` and `K_q`, with gradients. The arguments are those of `estimate`."""
    chain = Chain.checked(kernel, inputs, points)
    with chain.precision():
        stages = list(map(_ExactStage, chain.stages))
    K_p, K_M = [s.K_p.to(chain.dtype) for s in stages], [s.K_M.to(chain.dtype) for s in stages]
    return Matrices(K_p, K_M[1:], K_M[0].mean(dim=-2))


def estimate(
    kernel: Any,
    inputs: Sequence[Any],
    points: Sequence[Any],
    outcome: Any,
    penalty: Any,
    riesz_penalty: Any = None,
    *,
    landmarks: Sequence[Any] | None = None,
) -> Estimates:
    """Estimate one mean by recursive kernel ridge regression, with gradients in every argument.

    It computes on the device and in the float type of the tensors. A contrast of two regimes is two
    calls: subtract their estimates, and take the norm of the difference of their `influence`.

    Parameters
    ----------
    kernel : GPyTorch kernel, or a list with one for each stage
        It is used as given, on inputs that are not standardised. It may be batched.
    inputs : list of T tensors of shape (..., n, d_t)
        Each Z_t, first to last.
    points : list of T tensors of shape (..., n, d_t)
        Each Z_t^d. For a signed sum, a stage's entry is a list of `(coefficient, tensor)`. A
        coefficient is a number, or has the shape (..., n).
    outcome : tensor of shape (..., n)
    penalty : number or tensor of shape (...), or a list with one for each stage
        Zero gives the minimum-norm solution, by the pseudoinverse.
    riesz_penalty : like `penalty`, optional
        The default is `penalty`.
    landmarks : list of T tensors of shape (r_t, d_t), optional
        Replace each kernel by its Nystrom approximation at these points. Memory is then of order
        n r, and not n^2.
    """
    chain = Chain.checked(kernel, inputs, points, outcome, penalty, riesz_penalty, landmarks)
    with chain.precision():
        stages = [(_ExactStage if landmarks is None else _LandmarkStage)(s) for s in chain.stages]
        found = _passes(stages, chain.outcome)
    chain.require_definite([stage.failures for stage in stages])
    return Estimates(*(one.to(chain.dtype) for one in found))


def _passes(stages: Sequence["_Stage"], Y: Tensor) -> Estimates:
    """Run the backward and the forward pass. Vectors are columns here, of shape (..., n, 1)."""
    fits, response = list[_Regression](), Y
    for stage in reversed(stages):
        fits.insert(0, stage.regress(response))
        response = fits[0].generated

    eta = [Y.new_full(Y.shape[-2:], 1 / Y.shape[-2])]
    for stage in stages:
        eta.append(stage.balance(eta[-1]))

    plug_in = response.mean(dim=-2, keepdim=True)
    correction = sum(w.mT @ fit.residuals for w, fit in zip(eta[1:], fits, strict=True))
    influence = eta[0] * (response - plug_in)
    influence = sum((w * fit.held_out for w, fit in zip(eta[1:], fits, strict=True)), influence)
    influence = (influence - influence.mean(dim=-2, keepdim=True))[..., 0]
    batch, longest = influence.shape[:-1], max(fit.beta.shape[-2] for fit in fits)

    def by_stage(values: Iterable[Tensor]) -> Tensor:
        return torch.stack([one[..., 0].expand(*batch, -1) for one in values])

    squares = by_stage(s.imbalance(*eta[t : t + 2]) for t, s in enumerate(stages))[..., 0]
    theta = by_stage([plug_in + correction, plug_in, Y.mT @ eta[-1]])[..., 0]
    return Estimates(
        estimate=theta[0],
        plug_in=theta[1],
        balancing=theta[2],
        std_error=torch.linalg.vector_norm(influence, dim=-1),
        influence=influence,
        weights=by_stage(eta[1:]),
        coefficients=by_stage(pad(f.beta, (0, 0, 0, longest - f.beta.shape[-2])) for f in fits),
        loo_error=by_stage(fit.held_out for fit in fits).square().mean(dim=-1),
        imbalance=squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt(),
    )


class _Regression(NamedTuple):
    """beta_t, the residuals in sample and held out, and the response of the stage before."""

    beta: Tensor
    residuals: Tensor
    held_out: Tensor
    generated: Tensor


class _Inverse:
    """`(G + ridge I)^-1` by its Cholesky factor, or the pseudoinverse if a ridge may be zero."""

    def __init__(self, G: Tensor, ridge: Tensor, may_be_zero: bool = False) -> None:
        self.identity = torch.eye(G.shape[-1], dtype=G.dtype, device=G.device)
        G = G + ridge * self.identity
        self.pinv = torch.linalg.pinv(G, hermitian=True) if may_be_zero else None
        # With a pseudoinverse, the factor only tests that no eigenvalue is clearly negative.
        tested = G + _rounding(G, power=0.5) * self.identity if may_be_zero else G
        # `cholesky` would wait for the device at every stage. Failures are read once, at the end.
        self.L, self.failed = torch.linalg.cholesky_ex(tested)

    def __matmul__(self, values: Tensor) -> Tensor:
        if self.pinv is not None:
            return self.pinv @ values
        if self.L.ndim > 2:
            return torch.cholesky_solve(values, self.L)
        columns = values.reshape(-1, len(self.L)).T  # Broadcasting would copy L for each member.
        return torch.cholesky_solve(columns, self.L).T.reshape(values.shape)

    def whitened(self, X: Tensor) -> Tensor:
        """`X L^-T`."""
        return torch.linalg.solve_triangular(self.L.mT, X, upper=True, left=False)

    def diagonal(self, X: Tensor) -> Tensor:
        """The diagonal of `X (G + ridge I)^-1 X'`, as a column."""
        products = self.whitened(X).square() if self.pinv is None else X @ self.pinv * X
        return products.sum(dim=-1, keepdim=True)


class _Stage(ABC):
    """A stage's two roles, which share a factorisation unless the Riesz penalty is given."""

    def __init__(self, given: StageTensors, G: Tensor) -> None:
        self.given, self._G = given, G

    @cached_property
    def inverses(self) -> tuple[_Inverse, _Inverse]:
        """The inverse at lambda_t, and that at delta_t."""
        found = [_Inverse(self._G, *ridge) for ridge in self.given.ridges]
        return found[0], found[-1]

    @property
    def failures(self) -> list[Tensor]:
        return [inverse.failed for inverse in self.inverses]

    @abstractmethod
    def regress(self, response: Tensor) -> _Regression: ...

    @abstractmethod
    def balance(self, before: Tensor) -> Tensor:
        """From eta_{t-1} to eta_t."""

    @abstractmethod
    def imbalance(self, before: Tensor, eta: Tensor) -> Tensor:
        """The squared norm of `sum_i eta_{t-1,i} k(Z_ti^d, .) - eta_ti k(Z_ti, .)`."""


class _ExactStage(_Stage):
    """The formulas at the top of this file. `K_M` leads into this stage, so it is K_M,t-1."""

    def __init__(self, given: StageTensors) -> None:
        k, Z = given.kernel, given.inputs
        self.K_p, self.K_M = k(Z, Z), given.functional(lambda Z_d: k(Z_d, Z))
        super().__init__(given, self.K_p)

    def regress(self, response: Tensor) -> _Regression:
        inverse, ridge = self.inverses[0], self.given.ridges[0].value
        beta = inverse @ response
        if inverse.pinv is None:  # I - hat = ridge (K_p + ridge)^-1, in which nothing cancels.
            residuals, held_out = ridge * beta, beta / inverse.diagonal(inverse.identity)
        else:
            residuals = response - self.K_p @ beta
            held_out = _left_out(residuals, (self.K_p * inverse.pinv).sum(dim=-1, keepdim=True))
        return _Regression(beta, residuals, held_out, self.K_M @ beta)

    def balance(self, before: Tensor) -> Tensor:
        return self.inverses[1] @ (self.K_M.mT @ before)

    def imbalance(self, before: Tensor, eta: Tensor) -> Tensor:
        k, m = self.given.kernel, self.given.functional
        K_dd = m(lambda left: m(lambda right: k(right, left)).mT)
        return before.mT @ (K_dd @ before - 2 * self.K_M @ eta) + eta.mT @ (self.K_p @ eta)


class _LandmarkStage(_Stage):
    """The main text's ridge regression, on the r features `phi(z) = L^-1 k(landmarks, z)`.

    `L L'` is the landmarks' own kernel matrix, so `phi(x)' phi(z)` is the Nystrom kernel.
    """

    def __init__(self, given: StageTensors) -> None:
        K = given.kernel(given.landmarks, given.landmarks)
        self.basis = _Inverse(K, 4 * _rounding(K))  # Landmarks may coincide.

        def block(Z: Tensor) -> Tensor:
            return self.basis.whitened(given.kernel(Z, given.landmarks))

        def phi(Z: Tensor) -> Tensor:
            # The kernel's intermediate values are computed again for the gradient, and not kept.
            blocks = Z.split(1 + _BLOCK // K.shape[-1], dim=-2)
            run = partial(checkpoint, block, use_reentrant=False) if len(blocks) > 1 else block
            return torch.cat([run(one) for one in blocks], dim=-2)

        self.Phi, self.Phi_d = phi(given.inputs), given.functional(phi)
        super().__init__(given, self.Phi.mT @ self.Phi)

    @property
    def failures(self) -> list[Tensor]:
        return [*super().failures, self.basis.failed]

    def regress(self, response: Tensor) -> _Regression:
        b = self.inverses[0] @ (self.Phi.mT @ response)
        residuals = response - self.Phi @ b
        held_out = _left_out(residuals, self.inverses[0].diagonal(self.Phi))
        beta = torch.linalg.solve_triangular(self.basis.L.mT, b, upper=True)
        return _Regression(beta, residuals, held_out, self.Phi_d @ b)

    def balance(self, before: Tensor) -> Tensor:
        return self.Phi @ (self.inverses[1] @ (self.Phi_d.mT @ before))

    def imbalance(self, before: Tensor, eta: Tensor) -> Tensor:
        gap = self.Phi_d.mT @ before - self.Phi.mT @ eta
        return gap.mT @ gap


def _left_out(residuals: Tensor, leverages: Tensor) -> Tensor:
    """`residual / (1 - leverage)`, which is NaN where the leverage is 1 to within rounding."""
    rest = 1 - leverages
    return residuals / rest.where(rest > torch.finfo(rest.dtype).eps ** 0.5, torch.nan)


def _rounding(G: Tensor, power: float = 1) -> Tensor:
    """`eps^power trace(G)`, of shape (..., 1, 1). It is above zero, and has no gradient."""
    limits, trace = torch.finfo(G.dtype), G.detach().diagonal(dim1=-2, dim2=-1).sum(dim=-1)
    return (limits.eps**power * trace.abs() + limits.tiny)[..., None, None]

"""The settings of kernel ridge regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernel_rdr.designs.design import Stage
from kernel_rdr.designs.draws import Census
from kernel_rdr.devices import to_host
from kernel_rdr.errors import InputError
from kernel_rdr.kernels.matrix import Kernel
from kernel_rdr.kernels.modules import Module, check_kind, private_copy
from kernel_rdr.kernels.scaling import Scaling
from kernel_rdr.models.candidates import candidates
from kernel_rdr.models.kernel_stage import KernelStage
from kernel_rdr.models.layout import Layout
from kernel_rdr.models.model import Context, Model, PerStage, non_negative, one_of
from kernel_rdr.models.trend import TRENDS
from kernel_rdr.models.tuning import Tuner
from kernel_rdr.models.tuning_rows import Pool
from kernel_rdr.solvers.auto import Auto
from kernel_rdr.solvers.problem import Solver, require_memory

# The weights only correct a bias, so they can afford less smoothing than the regression.
RIESZ_SHARE = 0.1


@dataclass(frozen=True)
class KernelRidge(Model):
    """Kernel ridge regression at every stage, for both the outcomes and the weights.

    A stage minimises `mean((response - f(Z))^2) + penalty * |f|^2`, so its ridge is
    `rows * penalty`. Each parameter takes one value, or a list with one a stage.
    `trend=None, standardize=False` is the estimator of Rutgers and Singh (2026) to the letter.

    Parameters
    ----------
    kernel : GPyTorch kernel, optional
        Used as given, on a copy. The default is a Matern-5/2 with a lengthscale for each
        column plus a linear kernel, fitted by marginal likelihood. Its scales sum to one.
    penalty : float, optional
        The default is chosen by held-out error. Zero gives the minimum-norm solution.
    riesz_penalty : float, optional
        The penalty of the weights. The default equals a given `penalty`, and is a tenth of a
        tuned one, or under cross-fitting is then chosen by held-out Riesz loss.
    tune_kernel : bool
        Fit the parameters of a given kernel by marginal likelihood, on a copy.
    trend : {"treatments", "constant", "linear", None}
        The columns left unpenalised: a constant and the treatments, a constant alone, a
        constant and every column, or none.
    standardize : bool
        Give the kernel columns of mean 0 and variance 1 in the stage's rows.
    solver : "auto", Cholesky, ConjugateGradient or Nystrom
        "auto" chooses for each stage, from its rows, the free memory and the kernel's spectrum.
    precision : {"float64", "float32"}
        Of the kernel's values. Sums, solves and tuning are always in float64.
    """

    kernel: PerStage[Module | None] = None
    penalty: PerStage[float | None] = None
    riesz_penalty: PerStage[float | None] = None
    tune_kernel: PerStage[bool] = False
    trend: PerStage[str | None] = "treatments"
    standardize: PerStage[bool] = True
    solver: PerStage[str | Solver] = "auto"
    precision: PerStage[str] = "float64"

    def _checked(self, name: str, value: Any) -> Any:
        if name in ("penalty", "riesz_penalty"):
            return None if value is None else non_negative(name, value)
        if name in ("tune_kernel", "standardize"):
            return one_of(name, value, (True, False))
        if name == "trend":
            return one_of(name, value, TRENDS)
        if name == "precision":
            return one_of(name, str(value).removeprefix("torch."), ("float64", "float32"))
        if name == "kernel" and value is not None:
            check_kind(value)
        if name == "solver" and not isinstance(value, Solver) and value != "auto":
            raise InputError(
                f"solver={value!r} is not a solver. Pass 'auto', Cholesky(), ConjugateGradient() "
                "or Nystrom()."
            )
        return value

    @property
    def tunes_riesz_penalty(self) -> bool:
        return self.penalty is None and self.riesz_penalty is None

    def preparation(self, stage: Stage, context: Context) -> Callable[[Tensor], KernelStage]:
        solver: Any = Auto(waiting=context.position + 1) if self.solver == "auto" else self.solver
        _require_room(solver, context)
        standard = Scaling.standardizing(stage.inputs, stage.rows.weights, context.device)
        own, n = self.with_own_kernel(stage, standard, context), len(stage.inputs)

        def prepare(response: Tensor) -> KernelStage:
            def pools() -> list[Pool]:
                return [Pool.of(Census.of(stage.rows), context.draw_seed, stage, to_host(response))]

            chosen, notes = own.tuned(stage, standard, context, n, pools)
            layout = Layout(chosen.trend, chosen.standardize, standard, stage)
            kernel = chosen.bound_kernel(standard)
            problem = layout.problem(
                kernel,
                ridges=(n * chosen.penalty, n * chosen.riesz_penalty),
                candidates=partial(candidates, stage, lambda work: [work(stage)]),
                seed=context.draw_seed,
                pulse=context.pulse,
            )
            system = solver.prepare(problem)
            chosen = replace(chosen, solver=system.solver)
            population = None if context.position else context.population
            return KernelStage(stage, chosen, layout, kernel, system, population, notes)

        return prepare

    def with_own_kernel(self, stage: Stage, standard: Scaling, context: Context) -> "KernelRidge":
        """With a private copy of the given kernel, which has been tried on the stage's rows."""
        if self.kernel is None:
            return self
        trial = (standard if self.standardize else standard.identity())(stage.inputs[:3])
        where = f"stage {context.position}"
        return replace(self, kernel=private_copy(self.kernel, trial, stage.labels, where))

    def tuned(
        self,
        stage: Stage,
        standard: Scaling,
        context: Context,
        rows: int,
        pools: Callable[[], Sequence[Pool]],
    ) -> tuple[Any, dict[str, Any]]:
        """One stage's model with its kernel and penalties chosen, and notes on the search."""
        one: Any = self  # After `split`, every field holds a single value.
        kernel, penalty, riesz, notes = one.kernel, one.penalty, one.riesz_penalty, {}
        if kernel is None or self.tune_kernel or penalty is None:
            layout = partial(Layout, one.trend, one.standardize, standard)
            tuner = Tuner(stage, Pool.joined(pools()), rows, layout, context.generator())
            if kernel is None or self.tune_kernel:
                kernel = tuner.fit_kernel(kernel)
            if penalty is None:
                penalty = tuner.choose_ridge(kernel) / rows
            notes = tuner.notes
        if riesz is None:
            riesz = penalty * (RIESZ_SHARE if self.penalty is None else 1)
        chosen = replace(
            self, kernel=kernel, penalty=penalty, riesz_penalty=riesz, tune_kernel=False
        )
        return chosen, notes

    def bound_kernel(self, standard: Scaling) -> Kernel:
        scaling = standard if self.standardize else standard.identity()
        return Kernel(self.kernel, scaling, getattr(torch, str(self.precision)))


def _require_room(solver: Solver, context: Context) -> None:
    """Refuse before any tuning. Later stages still hold their memory when this one starts."""
    sizes = [len(stage.inputs) for stage in context.design.stages[context.position :]]
    rows, name = sizes[0], type(solver).__name__
    remedy = {
        "Cholesky": "Pass solver='auto', ConjugateGradient() for the same answer, or Nystrom().",
        "ConjugateGradient": "Lower its rank, or pass solver=Nystrom().",
    }.get(name, "Pass Nystrom() with a lower rank, or use fewer rows.")
    needed = solver.memory(rows, sum(size >= rows for size in sizes))
    require_memory(f"The solver {name}", needed, rows, context.device, remedy)

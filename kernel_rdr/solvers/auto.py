"""`solver="auto"`: exact while time and memory allow, and low-rank beyond."""

from dataclasses import dataclass

import torch

from kernel_rdr.memory import free_memory
from kernel_rdr.solvers.cholesky import Cholesky
from kernel_rdr.solvers.conjugate_gradient import ConjugateGradient
from kernel_rdr.solvers.nystrom import Nystrom
from kernel_rdr.solvers.problem import Problem, Solver, System

DIRECT_ROWS = 3000
EXACT_ROWS = {"cpu": 40_000, "accelerator": 100_000}
_ITERATIONS_PER_ROW = 1 / 100  # A Cholesky solve costs about n / 100 iterations.
_MOST_ITERATIONS = 400


def beyond_exact(rows: int, device: torch.device) -> bool:
    return rows > EXACT_ROWS["cpu" if device.type == "cpu" else "accelerator"]


@dataclass(frozen=True)
class Auto(Solver):
    """Picks a solver. `waiting` counts the stages, this one included, yet to allocate memory."""

    waiting: int = 1
    in_parts = True

    def prepare(self, problem: Problem) -> System:
        if not problem.rows.in_memory:
            return Nystrom().prepare(problem)
        n, device = len(problem.inputs), problem.device
        room = 0.8 * free_memory(device)
        singular = not min(problem.ridges)
        direct = Cholesky().memory(n, self.waiting + 5 * singular) < room
        if n <= DIRECT_ROWS and direct:
            return Cholesky().prepare(problem)
        if beyond_exact(n, device):
            return Nystrom().prepare(problem)
        if not singular and ConjugateGradient().memory(n, self.waiting) < room:
            # The preconditioner is cheap, and shows how fast the kernel's spectrum decays.
            system = ConjugateGradient().prepare(problem)
            budget = min(n * _ITERATIONS_PER_ROW, _MOST_ITERATIONS) if direct else _MOST_ITERATIONS
            if system.expected_iterations() <= budget:
                return system
        return (Cholesky() if direct else Nystrom()).prepare(problem)

    def memory(self, rows: int, stages: int) -> float:
        return min(solver.memory(rows, stages) for solver in (Cholesky(), Nystrom()))

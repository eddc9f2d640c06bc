"""The default kernel's term for a balancing score, such as the chance of treatment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from kernel_rdr.arrays import changed
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.default.terms import Term, TermInputs
from kernel_rdr.kernels.matern import MaternValues

BUMPS = 8


@dataclass(frozen=True, eq=False)
class Score(Term):
    """Gaussian bumps along each of c fitted functions, which run from about 0 to 1.

    A function is `Matern(stretch * smooth, landmarks) @ beta + linear @ slopes + offset`, in the
    `features` of some of a stage's `columns`. `target` names what was fitted.
    """

    target: str
    columns: Sequence[int]
    features: FeatureMap
    stretch: Tensor
    landmarks: Tensor
    beta: Tensor
    slopes: Tensor
    offset: Tensor

    def values(self, block: TermInputs) -> Tensor:
        """The fitted functions, (n, c)."""
        own = self.features.block(block.columns[list(self.columns)].T)
        values = torch.addmm(self.offset, self.features.linear(own), self.slopes)
        if len(self.landmarks):
            u = self.features.smooth(own) * self.stretch
            values += MaternValues.of(u, self.landmarks).values @ self.beta
        return values

    def linear(self, block: TermInputs) -> Tensor:
        places = self.values(block).T.clamp(0, 1) * (BUMPS - 1)
        distances = places[:, None] - torch.arange(BUMPS, device=places.device)[:, None]
        return distances.square_().mul_(-0.5).exp_().flatten(0, 1).T

    def described(self, labels: Sequence[str]) -> str:
        names = [labels[j] for j in self.columns]
        found = [text for text in self.features.described(names) if text.startswith("a ")]
        rest = f"; and {len(found) - 3} more" * (len(found) > 3)
        return f"a score for {self.target}" + f", with {'; '.join(found[:3])}" * bool(found) + rest

    def to(self, device: torch.device) -> Self:
        return changed(super().to(device), features=self.features.to(device))

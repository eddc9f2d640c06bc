"""Everything that is kept of a fit, shared by a result and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design, Points
from kernel_rdr.devices import to_host
from kernel_rdr.errors import Doubt
from kernel_rdr.models.model import Context, ModelStage, StageFit, pull_back
from kernel_rdr.recursion import Passes
from kernel_rdr.results.inference import Inference


@dataclass(frozen=True, eq=False)
class Record:
    design: Design
    fits: Sequence[StageFit]
    passes: Passes
    device: torch.device
    seed: int
    doubts: Sequence[Doubt]

    @cached_property
    def values(self) -> Array:
        """(3, k): each chain's doubly robust, plug-in and balancing estimate."""
        passes = self.passes
        return to_host(torch.stack([passes.doubly_robust, passes.plug_in, passes.balancing]))

    @cached_property
    def inference(self) -> Inference:
        weights = [to_host(eta) for eta in self.passes.weights]
        return Inference(self.design.samples, map(to_host, self.passes.influence()), weights)

    @cached_property
    def augmented_weights(self) -> list[Tensor]:
        """`w_0` to `w_T`, where `w_T' Y` is the doubly robust estimate.

        `w_t` is `eta_t`, plus the outcome regression's weights for what `eta_t` leaves
        unbalanced of the target that `w_{t-1}` sets.
        """
        augmented = [self.passes.weights[0]]
        for t, (stage, fit) in enumerate(zip(self.design.stages, self.fits, strict=True)):
            eta = self.passes.weights[t + 1]
            target = pull_back(stage, fit.basis, augmented[-1])
            unbalanced = target - fit.basis.products(Points(stage.inputs), None, eta)[1]
            augmented.append(eta + self.prepared(t).outcome_weights(unbalanced))
        return augmented

    def response(self, t: int) -> Tensor:
        """What stage t was fitted to, of shape (n_t, k)."""
        later = self.passes.regressions[t + 1 :]
        return later[0].generated if later else self.passes.outcome

    def prepared(self, t: int) -> ModelStage:
        """Stage t, prepared again with the choices that the fit made."""
        context = Context(self.design, t, self.device, self.seed)
        return self.fits[t].model.preparation(self.design.stages[t], context)(self.response(t))

    def involved(self, gradient: Array) -> list[str]:
        """The chains that a combination of chains depends on."""
        return [self.design.chains[chain] for chain in np.flatnonzero(gradient)]

    def distinct_links(self, combination: Array) -> list[int]:
        """One chain for each set of functionals, after the first, that a combination has."""
        later = [stage.signs for stage in self.design.stages[1:]]
        chains = np.flatnonzero(combination).tolist() or [0]
        return list({tuple(s[:, c].tobytes() for s in later): c for c in chains}.values())

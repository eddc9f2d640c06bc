"""A multinomial logistic regression on the default kernel, fitted without each of a few folds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from kernel_rdr.arrays import Array, blocks
from kernel_rdr.computing import computing
from kernel_rdr.devices import CPU, to_host
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.matern import MaternValues
from kernel_rdr.models.kernel.default.fitter import ProcessFit
from kernel_rdr.models.kernel.default.scores import searched
from kernel_rdr.models.kernel.tuning_sample import TuningSample
from kernel_rdr.tables.columns import Column

FOLDS = 5
_LANDMARKS, _ROUNDS, _KERNEL_ROWS = 64, 2, 5000
_RIDGES = np.geomspace(30, 1e-3, 10)  # On log odds, for a kernel of mean variance one.


@dataclass(frozen=True, eq=False)
class Features:
    """The whitened Matern at some landmarks, the linear terms, and a large constant."""

    terms: FeatureMap
    stretch: torch.Tensor
    landmarks: torch.Tensor
    scales: torch.Tensor

    @classmethod
    def of(cls, fit: ProcessFit) -> "Features":
        own, p = fit.process, fit.process.data.linear.shape[1]
        scales = torch.block_diag(own.height * own.whitener, own.spreads[:p].diag())
        return cls(fit.features, own.stretch, own.v, scales / own.amplitude**0.5)

    @computing
    def __call__(self, inputs: Array) -> Array:
        block = self.terms.block(inputs)
        smooth = MaternValues.of(self.terms.smooth(block) * self.stretch, self.landmarks).values
        values = to_host(torch.cat([smooth, self.terms.linear(block)], dim=1) @ self.scales)
        return np.column_stack([values, np.full(len(values), 10.0)])


@dataclass(frozen=True, eq=False)
class Logistic:
    """The features and the coefficients, (features, levels), of the fit without each fold."""

    fits: Sequence[tuple[Features, Array]]

    @classmethod
    @computing
    def of(cls, sample: TuningSample, columns: Sequence[Column], folds: Array) -> "Logistic":
        """The sample's response has an indicator for each level. Held-out loss picks the ridge."""
        features, paths = [], []
        for held in np.arange(FOLDS)[:, None] == folds:
            rest = sample[np.flatnonzero(~held)[:: 1 + len(folds) // _KERNEL_ROWS]]
            rest = replace(rest, response=rest.response[:, 1:])
            features.append(Features.of(searched(rest, columns, (), CPU, _LANDMARKS, _ROUNDS)))
            y = sample.response * (sample.weights / sample.weights.mean())[:, None]
            paths.append(_path(features[-1](sample.inputs), y, held))
        least, best = np.inf, ()
        for step in zip(*paths, strict=True):
            losses, coefficients = zip(*step, strict=True)
            if sum(losses) > least - 0.1:
                break
            least, best = sum(losses), coefficients
        return cls(list(zip(features, best, strict=True)))

    def __call__(self, inputs: Array, folds: Array) -> Array:
        """Each row's chances, (n, levels), by the fit without its fold."""
        chances = np.empty((len(inputs), self.fits[0][1].shape[1]))
        for fold, (features, coefficients) in enumerate(self.fits):
            own = np.flatnonzero(folds == fold)
            for rows in (own[span] for span in blocks(len(own), 16_384)):
                chances[rows] = softmax(features(inputs[rows]) @ coefficients, axis=1)
        return chances


def _path(x: Array, y: Array, held: Array) -> Iterator[tuple[float, Array]]:
    """For each ridge in turn, yield the loss in the `held` rows and the fit to the others."""
    own, fit = x[~held], np.zeros((x.shape[1], y.shape[1]))
    values, vectors = np.linalg.eigh(own.T @ (own * y[~held].sum(axis=1, keepdims=True)) / 5)
    for ridge in _RIDGES:
        # In these coordinates the loss is about equally curved, so few steps are needed.
        root = vectors / np.sqrt(values.clip(min=0) + ridge)
        fit = root @ _fitted(own @ root, y[~held], root * ridge**0.5, np.linalg.solve(root, fit))
        yield -np.vdot(y[held], log_softmax(x[held] @ fit, axis=1)), fit


def _fitted(z: Array, y: Array, root: Array, start: Array) -> Array:
    """Minimise `-sum(y log softmax(z b)) + |root b|^2 / 2`."""
    rows, gram = y.sum(axis=1, keepdims=True), root.T @ root

    def objective(flat: Array) -> tuple[float, Array]:
        b = flat.reshape(start.shape)
        logs, pull = log_softmax(z @ b, axis=1), gram @ b
        value = np.vdot(b, pull) / 2 - np.vdot(y, logs)
        return value, (z.T @ (rows * np.exp(logs) - y) + pull).ravel()

    options = {"ftol": 1e-12, "gtol": 1e-3, "maxiter": 300}
    found = minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(start.shape)

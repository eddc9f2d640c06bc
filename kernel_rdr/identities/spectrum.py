"""A fresh eigendecomposition of one stage, in which every ridge formula is diagonal."""

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.devices import EPS
from kernel_rdr.identities.comparison import norm
from kernel_rdr.solvers.least_squares import LeastSquares
from kernel_rdr.solvers.problem import rounding_level


class Spectrum:
    """Coordinates `a` for a stage's functions, in which the Gram matrix and ridge are diagonal.

    The function with coordinates a has the coefficients `basis @ a` and the values
    `vectors @ (gain * a) / scale`. The unpenalised directions come first. Null directions are
    left out, which is what a pseudoinverse does.

    Parameters
    ----------
    values : array of shape (n, p)
        The stage's basis at its own rows. If `dual`, its penalised columns are K_p.
    scale : array of shape (n, 1)
        `sqrt(weights / n)`, so that eigenvalues and penalties are per observation.
    free : array of shape (p,)
    shape : array with one value for each penalised column
        A diagonal ridge, relative to the scalar that `shrinkage` is given.

    Attributes
    ----------
    eigenvalues : array of shape (r, 1)
        The Gram matrix's eigenvalues, net of the trend. The trend's are infinite: it never shrinks.
    null : array of shape (p, u)
        The coefficients of the penalised directions that were left out.
    """

    def __init__(self, values: Array, scale: Array, free: Array, shape: Array, dual: bool) -> None:
        self.scale, self.free = scale, free
        trend = LeastSquares(scale * values[:, free])
        q, penalised = trend.left, scale * values[:, ~free]
        on_trend = q.T @ penalised
        if dual:
            trace = float(np.trace(penalised * scale.T))
            self.cutoff = rounding_level(len(scale), trace)
            gram = (penalised - q @ on_trend) * scale.T
            # Lifting the trend's directions to the top of the spectrum sets them cleanly apart.
            gram += ((2 * trace or 1) * q - gram @ q) @ q.T
            eigenvalues, vectors = np.linalg.eigh(gram)
            others = len(gram) - q.shape[1]
            eigenvalues, vectors = eigenvalues[:others], vectors[:, :others]
            self.cutoff = max(self.cutoff, -2 * eigenvalues.min(initial=0))
            gain, kept = eigenvalues, eigenvalues > self.cutoff
            directions, self._metric = scale * vectors, 1 / scale**2
            vectors = vectors[:, kept]
        else:
            features = (penalised - q @ on_trend) / np.sqrt(shape)
            vectors, gain, right = np.linalg.svd(features, len(features) < len(shape))
            self.cutoff = max(features.shape) * EPS * np.linalg.norm(penalised / np.sqrt(shape))
            vectors = vectors[:, gain > self.cutoff]
            gain = np.pad(gain, (0, len(shape) - len(gain)))
            eigenvalues, kept = gain**2, gain > self.cutoff
            directions, self._metric = (right / np.sqrt(shape)).T, shape[:, None]

        coefficients = np.empty((len(free), len(kept)))
        coefficients[~free], coefficients[free] = directions, -trend.right @ (on_trend @ directions)
        unpenalised = np.zeros((len(free), q.shape[1]))
        unpenalised[free] = trend.right
        self.basis = np.hstack([unpenalised, coefficients[:, kept]])
        self.null = coefficients[:, ~kept]
        self.vectors = np.hstack([q, vectors])
        self.gain = np.r_[np.ones(q.shape[1]), gain[kept]][:, None]
        self.eigenvalues = np.r_[np.full(q.shape[1], np.inf), eigenvalues[kept]][:, None]
        #: Bounds on the relative rounding error of the trend, and of a pseudoinverse.
        self.trend_error = trend.error
        self.error = trend.error + self.cutoff / gain[kept].min(initial=np.inf)

    def least_squares(self, response: Array) -> Array:
        """The coordinates of the minimum-norm fit: `G^+ E[phi response]`, or `K_p^+ response`."""
        return self.vectors.T @ (self.scale * response) / self.gain

    def shrinkage(self, penalty: float) -> Array:
        """The diagonal of `A = (G + penalty)^-1 G`, of shape (r, 1)."""
        return 1 / (1 + penalty / self.eigenvalues)

    def values(self, coordinates: Array) -> Array:
        return self.vectors @ (self.gain * coordinates) / self.scale

    def coordinates(self, coefficients: Array) -> Array:
        """Convert coefficients to coordinates. The stage must have no trend."""
        return self.basis.T @ (self._metric * coefficients)

    def weights(self, target: Array, penalty: float = 0.0) -> Array:
        """The ridge weights, (n, k), for a target of shape (p, k)."""
        moments = self.shrinkage(penalty) * (self.basis.T @ target) / self.gain
        return self.scale * (self.vectors @ moments)

    def leak(self, target: Array) -> Array:
        """The size of a target along the null directions."""
        return norm(self.null.T @ target)

"""The two-period doubly robust estimate, written the way a user of another library would."""

import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel


def stage_arrays(design):
    """For each stage, its standardised inputs and the counterfactual points of each regime."""
    for stage in design.stages:
        mean, sd = stage.inputs.mean(axis=0), stage.inputs.std(axis=0)
        yield (stage.inputs - mean) / sd, [(points[:] - mean) / sd for points in stage.points]


def scikit_learn(design, lengthscale, penalty):
    """Both passes with `KernelRidge`, all regimes in one fit. No standard error."""
    stages, n = list(stage_arrays(design)), len(design.outcome)
    gamma = 0.5 / lengthscale**2

    def fitted(inputs, response):
        return KernelRidge(alpha=n * penalty, kernel="rbf", gamma=gamma).fit(inputs, response)

    response, residuals = np.column_stack([design.outcome] * 2), []
    for inputs, regimes in reversed(stages):
        model = fitted(inputs, response)
        residuals.insert(0, n * penalty * model.dual_coef_)
        response = np.column_stack([model.predict(z)[:, j] for j, z in enumerate(regimes)])
    estimates, eta = response.mean(axis=0), np.full((n, 2), 1 / n)
    for (inputs, regimes), residual in zip(stages, residuals, strict=True):
        targets = [eta[:, j] @ rbf_kernel(z, inputs, gamma=gamma) for j, z in enumerate(regimes)]
        eta = fitted(inputs, np.column_stack(targets)).dual_coef_
        estimates = estimates + (eta * residual).sum(axis=0)
    return estimates[1] - estimates[0]

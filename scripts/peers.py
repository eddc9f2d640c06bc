"""The same estimates, written the way a user of another library would."""

import gpytorch
import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, StratifiedKFold, train_test_split


def stage_arrays(design):
    """For each stage, its standardised inputs and the counterfactual points of each regime."""
    for stage in design.stages:
        mean, sd = stage.inputs.mean(axis=0), stage.inputs.std(axis=0)
        yield (stage.inputs - mean) / sd, [(points[:] - mean) / sd for points in stage.points]


def both_passes(design, make_stage):
    """`always - never`, doubly robust, with all regimes in one fit. No standard error.

    `make_stage(inputs, regimes)` gives `regress(response) -> (generated, residuals)` and
    `balance(eta) -> eta`.
    """
    stages = [make_stage(*arrays) for arrays in stage_arrays(design)]
    response, residuals = np.column_stack([design.outcome] * 2), []
    for regress, _ in reversed(stages):
        response, residual = regress(response)
        residuals.insert(0, residual)
    estimates, eta = response.mean(axis=0), np.full(response.shape, 1 / len(response))
    for (_, balance), residual in zip(stages, residuals, strict=True):
        eta = balance(eta)
        estimates = estimates + (eta * residual).sum(axis=0)
    return estimates[1] - estimates[0]


def kernel_ridge(design, lengthscale, penalty):
    """scikit-learn's `KernelRidge`."""
    ridge, gamma = len(design.outcome) * penalty, 0.5 / lengthscale**2

    def make_stage(inputs, regimes):
        def fitted(response):
            return KernelRidge(alpha=ridge, kernel="rbf", gamma=gamma).fit(inputs, response)

        def regress(response):
            model = fitted(response)
            generated = [model.predict(z)[:, j] for j, z in enumerate(regimes)]
            return np.column_stack(generated), ridge * model.dual_coef_

        def balance(eta):
            targets = [
                eta[:, j] @ rbf_kernel(z, inputs, gamma=gamma) for j, z in enumerate(regimes)
            ]
            return fitted(np.column_stack(targets)).dual_coef_

        return regress, balance

    return both_passes(design, make_stage)


def one_chain(design, lengthscale, penalty):
    """The last regime's doubly robust mean, as a user of scikit-learn would write it."""
    stages = [(inputs, regimes[-1]) for inputs, regimes in stage_arrays(design)]
    n, gamma, response, residuals = len(design.outcome), 0.5 / lengthscale**2, design.outcome, []
    model = KernelRidge(alpha=n * penalty, kernel="rbf", gamma=gamma)
    for inputs, points in reversed(stages):
        residuals.insert(0, response - model.fit(inputs, response).predict(inputs))
        response = model.predict(points)
    eta, estimate = np.full(n, 1 / n), response.mean()
    for (inputs, points), residual in zip(stages, residuals, strict=True):
        eta = model.fit(inputs, eta @ rbf_kernel(points, inputs, gamma=gamma)).dual_coef_
        estimate += eta @ residual
    return estimate


def nystroem_ridge(design, lengthscale, penalty, rank):
    """scikit-learn's `Nystroem` with `Ridge`, making counterfactual features one set at a time."""
    ridge, gamma = len(design.outcome) * penalty, 0.5 / lengthscale**2

    def make_stage(inputs, regimes):
        mapping = Nystroem(gamma=gamma, n_components=rank, random_state=0)
        features = mapping.fit_transform(inputs)

        def regress(response):
            model = Ridge(ridge, fit_intercept=False, copy_X=False).fit(features, response)
            generated = [mapping.transform(z) @ model.coef_[j] for j, z in enumerate(regimes)]
            return np.column_stack(generated), response - model.predict(features)

        def balance(eta):
            targets = [eta[:, j] @ mapping.transform(z) for j, z in enumerate(regimes)]
            gram = features.T @ features + ridge * np.eye(rank)
            return features @ np.linalg.solve(gram, np.column_stack(targets))

        return regress, balance

    return both_passes(design, make_stage)


@torch.no_grad()
def gpytorch_solves(design, kernel, penalty, tolerance, preconditioner, device):
    """GPyTorch's kernels and its own preconditioned conjugate gradients."""
    ridge = torch.tensor([len(design.outcome) * penalty], dtype=torch.float64, device=device)
    kernel = kernel.to(device)

    def sent(array):
        return torch.as_tensor(array, device=device)

    def make_stage(inputs, regimes):
        inputs, regimes = sent(inputs), [sent(z) for z in regimes]
        matrix = kernel(inputs).evaluate_kernel().add_diagonal(ridge)

        def regress(response):
            c = matrix.solve(sent(response))
            generated = [kernel(z, inputs) @ c[:, j] for j, z in enumerate(regimes)]
            return torch.stack(generated, dim=1).cpu().numpy(), (ridge * c).cpu().numpy()

        def balance(eta):
            targets = [kernel(inputs, z) @ sent(eta[:, j]) for j, z in enumerate(regimes)]
            return matrix.solve(torch.stack(targets, dim=1)).cpu().numpy()

        return regress, balance

    settings = gpytorch.settings
    with (
        settings.cg_tolerance(tolerance),
        settings.max_preconditioner_size(preconditioner),
        settings.max_cg_iterations(100),  # Its residual stalls, and it would go on to 1,000.
    ):
        return both_passes(design, make_stage)


class EarlyStopping(BaseEstimator):
    """Boosted trees, as many as a fifth of the rows show to be best, refitted to all the rows."""

    def __init__(self, trees):
        self.trees = trees

    def fit(self, x, y):
        from lightgbm import early_stopping

        classes = y if is_classifier(self.trees) else None
        parts = train_test_split(x, y, test_size=0.2, random_state=0, stratify=classes)
        trial = clone(self.trees).set_params(n_estimators=2000)
        trial.fit(
            *parts[::2],
            eval_X=parts[1],
            eval_y=parts[3],
            callbacks=[early_stopping(20, verbose=False)],
        )
        self.fitted_ = clone(self.trees).set_params(n_estimators=trial.best_iteration_).fit(x, y)
        self.classes_ = getattr(self.fitted_, "classes_", None)
        return self

    def predict(self, x):
        return self.fitted_.predict(x)

    def predict_proba(self, x):
        return self.fitted_.predict_proba(x)

    def __sklearn_tags__(self):
        return self.trees.__sklearn_tags__()


def boosted_trees(seed, cores, stop_early):
    """A regressor and a classifier. LightGBM's own defaults overfit a small sample's propensity."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    settings = {"n_estimators": 200, "learning_rate": 0.05, "num_leaves": 7, "n_jobs": cores}
    learners = [
        kind(**settings, verbose=-1, random_state=seed) for kind in (LGBMRegressor, LGBMClassifier)
    ]
    if stop_early:
        return [EarlyStopping(trees.set_params(learning_rate=0.1)) for trees in learners]
    return learners


def double_ml(frame, outcome, treatment, covariates, seed=0, cores=None, stop_early=False):
    """DoubleML's interactive model with LightGBM and five folds: the estimate and its interval."""
    from doubleml import DoubleMLData, DoubleMLIRM

    learners = boosted_trees(seed, cores, stop_early)
    inputs = pd.get_dummies(frame[list(covariates)], dtype=float)
    data = DoubleMLData(inputs.join(frame[[outcome, treatment]]), outcome, treatment, list(inputs))
    model = DoubleMLIRM(data, *learners, draw_sample_splitting=False)
    folds = StratifiedKFold(5, shuffle=True, random_state=seed).split(frame, frame[treatment])
    model.set_sample_splitting(list(folds)).fit()
    return model.coef[0], tuple(model.confint().iloc[0])


def grid_search(inputs, outcome, bandwidths, penalties):
    """scikit-learn's five-fold search for one regression: the best bandwidth."""
    grid = {"gamma": 0.5 / bandwidths**2, "alpha": len(outcome) * penalties}
    search = GridSearchCV(
        KernelRidge(kernel="rbf"), grid, scoring="neg_mean_squared_error", refit=False
    )
    return (2 * search.fit(inputs, outcome).best_params_["gamma"]) ** -0.5


def himalaya_search(inputs, outcome, bandwidths, penalties, backend):
    """himalaya's five-fold search, which shares a decomposition among the penalties."""
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import KernelRidgeCV

    set_backend(backend)
    scores = []
    for bandwidth in bandwidths:
        settings = {"kernel": "rbf", "kernel_params": {"gamma": 0.5 / bandwidth**2}, "warn": False}
        search = KernelRidgeCV(len(outcome) * penalties, **settings).fit(inputs, outcome[:, None])
        scores.append(float(search.cv_scores_[0]))
    return bandwidths[np.argmax(scores)]

"""How given kernels fare: the tuner beside GPyTorch's own, deep kernels, and the balance check."""

import argparse
import time
import warnings
from functools import partial

import gpytorch
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import torch
from scipy.special import expit

import kernel_rdr as rdr
from kernel_rdr.arrays import Points
from kernel_rdr.results.result import record_of

from measure import add_running, cluster, machine, markdown, seeds


class Deep(gk.Kernel):
    """An RBF on the two outputs of a network with one hidden layer."""

    def __init__(self, columns, width, seed=0):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            layers = torch.nn.Linear(columns, width), torch.nn.Tanh(), torch.nn.Linear(width, 2)
        self.network, self.base = torch.nn.Sequential(*layers), gk.RBFKernel()

    def forward(self, x1, x2, **settings):
        return self.base.forward(self.network(x1), self.network(x2), **settings)


def rbf(lengthscale):
    return gk.RBFKernel().initialize(lengthscale=lengthscale)


def effect(x, g, rng, noise=None, pull=1.0, **roles):
    """A design with the confounder g and an effect of 1. A role's column is given as an array."""
    d = 1 * (rng.random(len(g)) < expit(pull * g))
    data = pd.DataFrame(x).add_prefix("x")
    names = list(data)
    data = data.join(
        pd.DataFrame(
            {"d": d, "y": g + d + (rng.normal(size=len(g)) if noise is None else noise), **roles}
        )
    )
    return rdr.treatment_effect(
        data, outcome="y", treatment="d", covariates=names, **{r: r for r in roles}
    )


# For each kernel: how to make it, the number of columns, and the surface. Column 1 is a code for
# `index`.
SURFACES = {
    "ARD Matern": (
        lambda: gk.ScaleKernel(gk.MaternKernel(ard_num_dims=8)),
        8,
        lambda x: np.sin(2 * x[0]) + x[1] * x[2],
    ),
    "Sum with `active_dims`": (
        lambda: (
            gk.ScaleKernel(gk.RBFKernel(active_dims=[0]))
            + gk.ScaleKernel(gk.MaternKernel(active_dims=[1, 2]))
        ),
        3,
        lambda x: np.sin(4 * x[0]) + np.tanh(x[1] * x[2]),
    ),
    "Spectral mixture": (
        lambda: gk.SpectralMixtureKernel(3),
        1,
        lambda x: np.sin(3 * x[0]) + np.cos(11 * x[0]),
    ),
    "Periodic": (
        lambda: gk.ScaleKernel(gk.PeriodicKernel().initialize(period_length=0.98)),
        1,
        lambda x: np.exp(np.sin(2 * np.pi * x[0])),
    ),
    "Index": (
        lambda: gk.RBFKernel(active_dims=[0]) * gk.IndexKernel(5, rank=2, active_dims=[1]),
        2,
        lambda x: np.sin(2 * x[0]) * (x[1] - 2) + x[0] * (x[1] == 1),
    ),
    "Deep": (lambda: gk.ScaleKernel(Deep(10, 16)), 10, lambda x: 2 * np.tanh(x[0] + x[1] - x[2])),
}


class ExactGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def by_gpytorch(kernel, x, y, new):
    """Adam on the exact likelihood, until 20 steps gain under 0.1 in all, or for 1,000 steps."""
    x, y, new = map(torch.tensor, (x, y, new))
    model, losses = ExactGP(x, y, kernel).double(), []
    if hasattr(kernel, "initialize_from_data"):
        kernel.initialize_from_data_empspect(x[x[:, 0].argsort()], y[x[:, 0].argsort()])
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    search = torch.optim.Adam(
        model.parameters(),
        lr=0.01 if isinstance(getattr(kernel, "base_kernel", None), Deep) else 0.1,
    )
    while len(losses) < 21 or (min(losses[:-20]) - min(losses[-20:]) > 0.1 and len(losses) < 1000):
        search.zero_grad()
        (loss := -objective(model(x), y)).backward()
        search.step()
        losses.append(loss.item() * len(y))
    with torch.no_grad():
        return model.eval()(new).mean.numpy()


def by_us(kernel, x, y, new):
    model = rdr.KernelRidge(kernel, tune_kernel=True, standardize=False)
    return (
        record_of(rdr.fit(rdr.Design([rdr.Stage(x, x)], y), model))
        .fits[0]
        .regression(Points(new))[:, 0]
    )


def tuner(args, rows=600):
    yield "Kernel", "Held-out error", "ExactGP's", "Ratio", "Seconds", "ExactGP's"
    torch.optim.Adam([torch.ones(1)])  # The first optimiser imports much of PyTorch.
    for name, (make, columns, surface) in SURFACES.items():
        found = []
        for seed in range(args.first_seed, args.first_seed + args.replications):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(rows + 2000, columns))
            if name == "Index":
                x[:, 1] = rng.integers(5, size=len(x))
            y = surface(x.T) + 0.5 * rng.normal(size=len(x))
            for method in (by_us, by_gpytorch):
                torch.manual_seed(seed)
                start, predicted = time.perf_counter(), method(make(), x[:rows], y[:rows], x[rows:])
                found += [np.mean((predicted - y[rows:]) ** 2), time.perf_counter() - start]
        ours, seconds, theirs, slower = np.reshape(found, (-1, 4)).mean(axis=0)
        yield (
            name,
            f"{ours:.3f}",
            f"{theirs:.3f}",
            f"{ours / theirs:.2f}",
            f"{seconds:.1f}",
            f"{slower:.1f}",
        )


def embeddings(columns, rows, rng):
    """Ten latent factors, seen directly or through many noisy columns."""
    x = latent = rng.normal(size=(rows, 10))
    if columns > 10:
        x = latent @ rng.normal(size=(10, columns)) / 10**0.5 + 0.1 * rng.normal(
            size=(rows, columns)
        )
    g = np.tanh(latent[:, 0] + latent[:, 1])
    return effect(x, g, rng, pull=1 / g.std()), {"effect": 1}


def deep(args):
    yield "Rows", "Columns", "Parameters", "Bias", "Coverage", "Standard error", "Seconds"
    with cluster(args) as client:
        for rows, columns, width in ((300, 10, 16), (1000, 384, 128)):
            model = rdr.KernelRidge(Deep(columns + 1, width), tune_kernel=rdr.Tuning(folds=3))
            study = rdr.simulation_study(
                partial(embeddings, columns),
                {"deep": model},
                rows,
                args.replications,
                seed=args.first_seed,
                client=client,
            )
            row, size = (
                study.to_frame().iloc[0],
                sum(one.numel() for one in model.kernel.parameters()),
            )
            yield (
                rows,
                columns,
                size,
                f"{row.bias:+.3f}",
                f"{row.coverage:.2f}",
                f"{row.std_error:.3f}",
                f"{study.fits.seconds.mean():.1f}",
            )


SHAPES = {
    "line": lambda x: x[0] + x[1] / 2,
    "product": lambda x: x[0] * x[1],
    "season": lambda x: 1.5 * np.sin(9 * x[0]),
}


def confounded(layout, shape, rows, rng):
    """Six normal covariates, of which a shape confounds, in one of several designs."""
    x = rng.normal(size=(rows, 6))
    g, names, cluster = SHAPES[shape](x.T), [f"x{j}" for j in range(6)], np.arange(rows) // 20
    if layout == "clusters":
        x[:, 2] = rng.normal(size=rows)[cluster]
        return effect(
            x, g, rng, rng.normal(size=rows)[cluster] + rng.normal(size=rows), cluster=cluster
        )
    if layout in ("once", "survey", "heavy tails"):
        noise = rng.lognormal(0, 1.5, rows) if layout == "heavy tails" else None
        return effect(
            x,
            g,
            rng,
            noise,
            **{"sample_weight": rng.lognormal(size=rows)} if layout == "survey" else {},
        )
    data = pd.DataFrame(x, columns=names).assign(
        coin=rng.integers(2, size=rows), d=1 * (rng.random(rows) < expit(g))
    )
    if layout.endswith("dose"):
        data["d"] = x[:, 0] / 2 + rng.normal(size=rows)
        data["y"] = g + data.d ** (2 if layout == "bent dose" else 1) + rng.normal(size=rows)
        shifts = {
            "natural": lambda seen, name: seen[name],
            "raised": lambda seen, name: seen[name] + 1,
        }
        return rdr.time_varying(
            data, outcome="y", treatments=["d"], covariates=[names], regimes=shifts
        )
    if layout == "survival":
        ends, leaves = rng.exponential(np.exp(2 - g / 4 + data.d / 2)), rng.uniform(1, 12, rows)
        data = data.assign(t=np.minimum(ends, leaves), event=ends < leaves)
        return rdr.survival(
            data, time="t", event="event", treatment="d", covariates=names, horizons=[1, 3, 5]
        )
    order = 1 if layout == "earlier" else -1
    data["y"] = g + data.d + rng.normal(size=rows)
    return rdr.time_varying(
        data, outcome="y", treatments=["d", "coin"][::order], covariates=[names, []][::order]
    )


def stumps():
    from sklearn.ensemble import HistGradientBoostingRegressor

    return rdr.Learner(HistGradientBoostingRegressor(max_depth=1, max_iter=40), rdr.Linear())


MODELS = {
    "Linear": rdr.Linear,
    "default": rdr.KernelRidge,
    "narrow RBF": lambda: rdr.KernelRidge(rbf(0.4), 1e-3),
    "wide RBF": lambda: rdr.KernelRidge(rbf(3.0), 1e-4),
    "rank 20": lambda: rdr.KernelRidge(rbf(3.0), 1e-4, solver=rdr.Nystrom(20)),
    "stumps": stumps,
}
WRONG = [
    (layout, shape, "Linear")
    for layout in ("once", "earlier", "later")
    for shape in ("product", "season")
]
WRONG += [
    ("once", "line", "narrow RBF"),
    ("once", "season", "wide RBF"),
    ("once", "product", "stumps"),
]
WRONG += [
    ("once", "product", "rank 20"),
    ("later", "product", "rank 20"),
    ("bent dose", "line", "Linear"),
]
LAYOUTS = ["once", "earlier", "later", "clusters", "survey", "heavy tails", "dose", "survival"]
RIGHT = [(layout, "line", "Linear") for layout in LAYOUTS]
RIGHT += [(layout, "product", model) for layout in LAYOUTS for model in ("wide RBF", "default")]


def fires(layout, shape, model, seed):
    design = confounded(layout, shape, 2000, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        return any(one.code == "imbalance" for one in rdr.fit(design, MODELS[model]()).doubts)


def check(args):
    yield "Model", "Design", "Confounder", "Is", "Draws", "The check fires"
    for case in (*WRONG, *RIGHT):
        draws = args.replications * (10 if case in RIGHT and case[2] == "Linear" else 1)
        share = np.mean([fires(*case, args.first_seed + j) for j in range(draws)])
        yield case[2], *case[:2], "wrong" if case in WRONG else "right", draws, f"{share:.2f}"


def main():
    tables = {one.__name__: one for one in (tuner, deep, check)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    add_running(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = tables[args.table](args)
    print(f"{seeds(args)}. {machine()}\n\n{markdown(next(rows), [])}")
    for row in rows:
        print(markdown(row, []).partition("\n")[0], flush=True)


if __name__ == "__main__":
    main()

"""The limits on memory that a fit respects."""

import gc
import re
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

import kernel_rdr as rdr
from kernel_rdr import memory
from kernel_rdr.devices import CPU
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.kernels.scaling import Scaling

from helpers import effect, fixed, frame, numbers, parted, rbf

VERSIONS = {
    "0::/slurm/job/step": ("", "memory.max", "memory.current", "inactive_file"),
    "4:cpu,memory:/slurm/job/step": (
        *("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ),
}


@pytest.mark.parametrize("membership", VERSIONS)
@pytest.mark.parametrize("limited", ["", "slurm/job", "slurm/job/step"])
def test_any_enclosing_control_group_counts(tmp_path, monkeypatch, membership, limited):
    root, limit, use, cache = VERSIONS[membership]
    (tmp_path / root / "slurm/job/step").mkdir(parents=True)
    for group in ("", "slurm", "slurm/job", "slurm/job/step"):
        folder = tmp_path / root / group
        (folder / limit).write_text("9000\n" if group == limited else "max\n")
        (folder / use).write_text("5000\n")
        (folder / "memory.stat").write_text(f"anon 4000\n{cache} 700\n")
    (tmp_path / "own").write_text(f"1:name=systemd:/\n{membership}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.free_memory(CPU) == 4700


def test_a_small_worker_refuses_what_would_kill_it():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, memory_limit=1e9, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert 0 < client.submit(memory.free_memory, CPU).result() < 0.8e9
        design, exact = effect(frame(12_000)), fixed(solver=rdr.Cholesky())
        with pytest.raises(rdr.InputError, match="GB of memory for 12,000 rows"):
            client.submit(rdr.fit, design, exact).result()


@contextmanager
def to_spare(size):
    """As `ulimit -v` does."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_AS)
    gc.collect()
    limit = int(psutil.Process().memory_info().vms + size)
    resource.setrlimit(resource.RLIMIT_AS, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def wide(rows, columns):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("z")
    data = frame(rows).join(data)
    return lambda: rdr.fit(effect(data, covariates=[f"z{j}" for j in range(columns)]))


def horizons(number):
    data = frame(2000).assign(time=np.random.default_rng(0).exponential(size=2000), event=1)
    roles = {"time": "time", "event": "event", "treatment": "d1", "covariates": "x1"}
    return lambda: rdr.fit(rdr.survival(data, **roles, horizons=np.linspace(0.01, 2, number)))


TOO_LARGE = {
    "2,000 columns": (1e9, "Learning the default kernel", lambda: wide(2000, 2000)),
    "200 columns": (1e9, "Learning the default kernel", lambda: wide(200_000, 200)),
    "horizons": (2e8, "fewer estimands", lambda: horizons(1000)),
    "quantiles": (
        1.5e9,
        "49,998 estimands",
        lambda: partial(effect, frame(2000), quantiles=np.arange(1, 10_000) / 10_000),
    ),
    "matrices": (
        1.5e9,
        "320.0 GB",
        lambda: rdr.fit(effect(frame(200_000)), rdr.Linear())["effect"].matrices,
    ),
}


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_what_cannot_fit_is_refused_with_its_size(name):
    room, cause, prepared = TOO_LARGE[name]
    work = prepared()
    with pytest.raises(rdr.InputError, match=cause) as caught, to_spare(room):
        work()
    assert re.search(
        r"needs .*B of memory for .*, and this process has .*B free", str(caught.value)
    )


@pytest.mark.parametrize("allocate", [np.empty, lambda n: torch.empty(n, dtype=torch.float64)])
def test_an_allocation_that_was_not_foreseen(allocate, monkeypatch):
    monkeypatch.setattr("kernel_rdr.solvers.dual.kernel_triangle", lambda *_: allocate(10**9))
    with pytest.raises(rdr.InputError, match=r"asked for 8.0 GB more. Ask for"), to_spare(1e9):
        rdr.fit(effect(), fixed())


def firms(rows=4400, levels=1100, seed=0):
    """Each firm's own level of the outcome also draws it into treatment. The effect is 1."""
    rng = np.random.default_rng(seed)
    firm, x, noise = rng.permutation(rows) % levels, *rng.normal(size=(2, rows))
    own = rng.normal(size=levels)[firm]
    d = 1 * (rng.logistic(size=rows) < own)
    columns = {"firm": pd.Categorical(firm), "x1": x, "d1": d, "v": 1 * (x > 0)}
    return pd.DataFrame(columns | {"y": own + np.sin(x) + d + noise})


def test_a_category_of_very_many_levels_is_not_held_as_indicators():
    data = firms()
    with to_spare(4e8):
        result = rdr.fit(effect(data, covariates=["firm", "x1"]))
    found = result["effect"]
    assert result.design.stages[0].inputs.shape == (4400, 3)
    assert abs(found.estimate - 1) < 2.5 * found.std_error < 0.12  # Unadjusted, it is 1.8.
    assert set(result.balance().covariate) == {"x1"}
    assert result.importance().set_index("column").importance["firm"] > 0.2
    kernel, some = result.model.kernel[0], result.design.stages[0].inputs[:300]
    fused = Sections(Kernel(kernel, Scaling.identity(3, CPU)), some).dense(some)
    np.testing.assert_allclose(fused, kernel(torch.tensor(some)).to_dense().detach(), atol=1e-8)
    assert fused.diagonal().mean() == pytest.approx(1, abs=0.05)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("model", [fixed(kernel=rbf(9)), rdr.Linear(penalty=0.1)])
def test_other_models_see_such_a_category_as_they_see_any(model, monkeypatch):
    data = firms(400, 30)

    def figures(data):
        design = effect(data, covariates=["firm", "x1"], by="v", modifiers="x1")
        result = rdr.fit(design, model)
        return len(design.stages[0].labels), result.stages[0].columns, numbers(result)

    wanted = [figures(one) for one in (data, parted(data))]
    monkeypatch.setattr("kernel_rdr.tables.table._MOST_INDICATORS", 10)
    for one, (_, columns, values) in zip((data, parted(data)), wanted, strict=True):
        found = figures(one)
        assert found[:2] == (4, columns)
        np.testing.assert_allclose(found[2], values, atol=1e-10)

"""Two worker processes give the answer of one, also when one of them dies."""

import json
import os
import pickle
import signal

import dask.dataframe as dd
import gpytorch
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from distributed import Client, futures_of, get_task_stream

import kernel_rdr as rdr
from kernel_rdr.cli.main import main
from kernel_rdr.fitting.worker_copy import WorkerCopy

from helpers import STUDIES, effect, fixed, frame, numbers, two_periods

pytestmark = [
    pytest.mark.xdist_group("cluster"),
]

LOW_RANK = fixed(solver=rdr.Nystrom(30), riesz_penalty=0.02)


def assert_same(found, wanted):
    np.testing.assert_allclose(numbers(found), numbers(wanted), rtol=1e-8, atol=1e-8)


def workers_used(client, work):
    with get_task_stream(client) as stream:
        found = work()
    return found, len({task["worker"] for task in stream.data})


@pytest.mark.parametrize("name", ["elsewhere", "dropout", "surrogate"])
def test_a_sharded_fit_is_the_same_fit(client, name):
    study = STUDIES[name](survey=True)
    design = study.design
    found, workers = workers_used(client, lambda: rdr.fit(design, LOW_RANK, client=client))
    wanted, name = rdr.fit(design, LOW_RANK), design.headline
    assert workers == 2
    assert_same(found, wanted)
    pd.testing.assert_series_equal(found[name].influence, wanted[name].influence)
    augmented = found[name].weights(augmented=True)
    pd.testing.assert_series_equal(augmented, wanted[name].weights(augmented=True))
    used = design.stages[-1].rows.positions
    assert augmented.iloc[used] @ study.y == pytest.approx(found[name].estimate)
    assert rdr.check_identities(found).passed


def futures(pieces):
    [delayed] = pieces.stored.values()
    return futures_of(list(delayed))


def test_work_is_sent_to_the_rows(client):
    dataset = WorkerCopy(effect(), client).dataset
    assert dataset.sizes[0].rows == len(frame())
    parts = futures(dataset.rows.parts)
    held, work = client.who_has(parts), futures(dataset.rows.keep(lambda part: len(part.outcome)))
    assert sum(client.gather(work)) == len(frame())

    def restrictions(dask_scheduler, keys):
        return [dask_scheduler.tasks[key].worker_restrictions for key in keys]

    asked = client.run_on_scheduler(restrictions, keys=[one.key for one in work])
    assert asked == [{held[part.key][0]} for part in parts]


def test_shards_report_their_size_and_share_their_inputs(client):
    design = two_periods(frame(4000))
    parts = client.gather(futures(WorkerCopy(design, client).rows.parts))
    for part in parts:
        assert sizeof(part) == pytest.approx(len(pickle.dumps(part)), rel=0.2)
    assert sum(map(sizeof, parts)) < 1.3 * sizeof(design)


def test_the_command_line_takes_a_schedulers_address(client, tmp_path, capsys):
    frame().to_csv(tmp_path / "rows.csv", index=False)
    call = ["effect", str(tmp_path / "rows.csv"), "--outcome", "y", "--treatment", "d1"]
    call += ["--covariates", "x1", "--rank", "30", "--json"]

    def printed(*more):
        assert main([*call, *more]) == 0
        return json.loads(capsys.readouterr().out)

    found, wanted = printed("--client", client.scheduler.address), printed()
    assert found["stages"][0]["convergence"]["shards"] == 4
    assert found["estimates"]["effect"]["conf_int"] == pytest.approx(
        wanted["estimates"]["effect"]["conf_int"], abs=1e-8
    )


def test_exact_and_sharded_stages_mix(client):
    design, model = two_periods(), fixed(solver=[rdr.Cholesky(), rdr.Nystrom(30)])
    found = rdr.fit(design, model, client=client)
    assert ["shards" in stage.convergence for stage in found.stages] == [False, True]
    assert_same(found, rdr.fit(design, model))


def test_the_rank_settles_alike(client):
    design, model = effect(frame(600)), fixed(solver=rdr.Nystrom(max_rank=160))
    assert_same(rdr.fit(design, model, client=client), rdr.fit(design, model))


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("model", [fixed(), rdr.Linear("d1 * x1 + d2"), LOW_RANK])
def test_folds_are_spread(client, model):
    design = two_periods(frame(150))
    found, workers = workers_used(client, lambda: rdr.fit(design, model, folds=4, client=client))
    assert workers == 2
    assert_same(found, rdr.fit(design, model, folds=4))


@pytest.mark.expects("grid_edge")
def test_studies_are_spread(client):
    grid = (two_periods(), [0.5, 1, 2, 4], [0.001, 0.1])
    found, workers = workers_used(client, lambda: rdr.bandwidth_study(*grid, client=client))
    wanted = rdr.bandwidth_study(*grid)
    assert workers == 2
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())
    np.testing.assert_allclose(found.errors, wanted.errors)
    depths = (rdr.depth_study(2, "scalar", client=one).to_frame() for one in (client, None))
    pd.testing.assert_frame_equal(*depths)


def test_a_workers_refusal_arrives_as_it_is(client):
    data = frame(3000).sort_values("x1")
    regimes = {"upper half": lambda seen, name: seen["x1"] > seen["x1"].median()}
    design = two_periods(dd.from_pandas(data, npartitions=2, sort=False), regimes=regimes)
    with pytest.raises(rdr.InputError, match="depends on the other rows"):
        rdr.fit(design, LOW_RANK, client=client)


def test_rows_on_a_closed_client_say_so(client):
    with Client(client.scheduler.address, set_as_default=False) as brief:
        result = rdr.fit(effect(dd.from_pandas(frame(), npartitions=2)), LOW_RANK, client=brief)
    for ask in (result.balance, result["effect"].weights):
        with pytest.raises(rdr.InputError, match="is closed"):
            ask()
    assert "effect" in str(result)


def test_a_client_is_required_to_be_one():
    with pytest.raises(rdr.InputError, match="not a Dask client"):
        rdr.fit(effect(), client="a name")


def fatal_kernel(marker, width):
    """It kills the first worker that evaluates it on `width` columns."""
    driver = os.getpid()

    class Fatal(gpytorch.kernels.RBFKernel):
        def forward(self, x1, x2, **settings):
            if os.getpid() != driver and x1.shape[-1] == width:
                try:
                    marker.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileExistsError:
                    pass
            return super().forward(x1, x2, **settings)

    return Fatal()


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("source", ["memory", "parquet"])
def test_a_worker_is_killed_midway(client, tmp_path, source):
    """By then it holds its rows and the last stage's results, which have to be made again."""
    data, marker = frame(2000), tmp_path / "killed"
    dd.from_pandas(data, npartitions=4).to_parquet(tmp_path / "rows")
    rows = data if source == "memory" else dd.read_parquet(tmp_path / "rows")
    model = fixed(kernel=fatal_kernel(marker, width=3), solver=rdr.Nystrom(30))
    client.wait_for_workers(2)
    before = set(client.nthreads())
    found = rdr.fit(two_periods(rows), model, client=client)
    assert marker.exists()
    assert before - set(client.nthreads())
    assert_same(found, rdr.fit(two_periods(data), model))

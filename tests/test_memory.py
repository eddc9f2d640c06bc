"""The limits on memory that a fit respects."""

import pytest
from distributed import Client, LocalCluster

import kernel_rdr as rdr
from kernel_rdr import memory
from kernel_rdr.devices import CPU

from helpers import effect, fixed, frame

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

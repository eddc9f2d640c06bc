import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")  # No test needs a screen.


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback. Dask's default scheduler stays as it was."""
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected

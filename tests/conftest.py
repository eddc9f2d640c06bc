import warnings

import dask
import matplotlib
import matplotlib.pyplot as plt
import pytest

from kernel_rdr.doubts import CATEGORIES, EstimationWarning

matplotlib.use("agg")  # No test needs a screen.


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Any warning of ours fails a test, unless `@pytest.mark.expects(...)` names its code."""
    expected = {code for mark in item.iter_markers("expects") for code in mark.args}
    if not expected:  # pyproject.toml makes every warning an error.
        return (yield)
    assert expected <= CATEGORIES.keys()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        outcome = yield
    ours = [one.message for one in caught if isinstance(one.message, EstimationWarning)]
    assert {one.code: str(one) for one in ours if one.code not in expected} == {}
    return outcome


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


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

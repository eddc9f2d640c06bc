"""Dask task graphs that survive the loss of a worker."""

import pickle
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias
from uuid import uuid4

from kernel_rdr.arrays import blocks
from kernel_rdr.errors import InputError
from kernel_rdr.extras import optional

_FAN_IN = 8
Client: TypeAlias = Any  # Dask is optional, and so are its types.
Delayed: TypeAlias = Any


def check_client(client: Client | None) -> None:
    if client is None:
        return
    if not isinstance(client, optional("distributed", "dask", "client=").Client):
        raise InputError(
            f"client={client!r} is not a Dask client. Pass Client() for this machine, or "
            "Client(address) for a scheduler, from dask.distributed."
        )
    if client.status != "running" or client.asynchronous:
        raise InputError("The client is closed or asynchronous. Pass a running, blocking one.")


def literal(value: object) -> Delayed:
    """Embed a value in the task graph, where, unlike scattered data, it outlives any worker."""
    return _dask().delayed(value, name=f"kernel-rdr-value-{uuid4().hex}", traverse=False)


def tasks(work: Callable, *columns: Sequence[Any], client: Client | None = None) -> list[Any]:
    """`map(work, *columns)`, delayed. The columns hold delayed values, or numbers and text.

    `work` travels to each worker once. Each task unpickles a copy of its own, because a GPyTorch
    kernel changes itself while it is evaluated, and so cannot be shared among threads.

    Given a client, a task is sent to the worker that holds its value of the first column. Left to
    itself, the scheduler would move the rows about to even out its queues. Other workers are still
    allowed, since otherwise the task would wait for ever if that worker died.
    """
    dask = _dask()
    shipped, call = literal(_shipping().dumps(work)), dask.delayed(_shipping().call, pure=False)
    homes, found = _homes(client, columns[0]), []
    for arguments in zip(*columns, strict=True):
        home = homes.get(getattr(arguments[0], "key", None))
        with dask.annotate(**{"workers": home[:1], "allow_other_workers": True} if home else {}):
            found.append(call(shipped, *arguments))
    return found


def reduced(combine: Callable, parts: Sequence[Any]) -> Any:
    """Combine the parts in a fixed tree, so rounding is reproducible and no task gets many."""
    while len(parts) > 1:
        parts = tasks(combine, [list(parts[some]) for some in blocks(len(parts), _FAN_IN)])
    return parts[0]


def persisted(client: Client | None, values: Sequence[Any]) -> list[Any]:
    """Start the work, and leave its results where they are made."""
    with _quietly():
        return list(_dask().persist(*values) if client is None else client.persist(list(values)))


def computed(client: Client | None, values: Sequence[Any]) -> list[Any]:
    with _quietly():
        return _shipping().unpacked(list(_dask().compute(*values, scheduler=client)))


def spread(
    client: Client | None, work: Callable, items: Sequence[Any]
) -> Generator[Any, None, None]:
    """`map(work, items)`, on the client's workers if there is one."""
    if client is None:
        yield from map(work, items)
        return
    with _quietly():
        pickled = tasks(lambda item: _shipping().dumps(work(item)), list(map(literal, items)))
        futures = client.compute(pickled)
    try:
        for future in futures:
            yield pickle.loads(future.result())
    finally:
        client.cancel(futures)


def _homes(client: Client | None, values: Sequence[Any]) -> dict[Any, Sequence[str]]:
    """The workers that hold each key, once it is made."""
    if client is None:
        return {}
    if client.status != "running":
        raise InputError(
            "The client that holds this fit's rows is closed. Fit again, and ask for weights and "
            "diagnostics while it is open."
        )
    from distributed import futures_of

    for future in (futures := futures_of(list(values))):
        future.exception()  # Unlike `wait`, this needs no default client.
    return dict(client.who_has(futures))


def _shipping() -> Any:
    """Import on first use: a design in memory should not wait for PyTorch, or need Dask."""
    _dask()
    from kernel_rdr.rows import shipping

    return shipping


def _dask() -> Any:
    return optional("dask", "dask", "Work on a cluster")


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # See `literal`.
        yield

"""Which device computes, and how arrays get there and back."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.arrays import Array, Points
from kernel_rdr.errors import InputError, argument
from kernel_rdr.memory import free_memory

CPU = torch.device("cpu")
EPS = torch.finfo(torch.float64).eps
_LOADING = Lock()
_resident: ContextVar[list[tuple[Array, Tensor]]] = ContextVar("resident")


def resolve_device(device: Any) -> torch.device:
    """The device asked for, once it has shown that it can work in float64. None prefers CUDA."""
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        probe = torch.ones(1, dtype=torch.float64, device=device)
        probe.item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        fault = argument("device", device) + f" cannot compute in float64 here ({reason}). Pass "
        remedy = argument("device", "cpu") + ", or a CUDA device that this PyTorch supports."
        raise InputError(fault + remedy) from None
    return probe.device


def ready(name: str) -> torch.device:
    """Return a device that several threads may use at once.

    PyTorch loads a GPU's linear algebra on first use, and fails if two threads get there together.
    """
    with _LOADING:
        return _loaded(name)


@cache
def _loaded(name: str) -> torch.device:
    if (device := torch.device(name)).type == "cuda":
        torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float64, device=resolve_device(name)))
    return device


def to_device(values: Any, device: torch.device) -> Tensor:
    """A float64 tensor on `device`. It may share memory with `values`: do not write to it."""
    for whole, there in _resident.get([]) if getattr(values, "ndim", 0) == 2 else ():
        if there.device == device and (start := _row_in(whole, values)) is not None:
            return there[start : start + len(values)]
    if isinstance(values, np.ndarray) and not values.flags.writeable:
        values = values.copy()  # PyTorch has no read-only tensors.
    return torch.as_tensor(values, dtype=torch.float64, device=device)


@contextmanager
def resident(arrays: Iterable[Array], device: torch.device) -> Iterator[None]:
    """Keep these matrices on a GPU, if they fit in a quarter of it, for `to_device` to read."""
    own = [*{id(one): one for one in arrays if one.flags.c_contiguous and one.size}.values()]
    fits = device.type != "cpu" and sum(one.nbytes for one in own) < free_memory(device) / 4
    token = _resident.set([])
    try:
        with suppress(torch.cuda.OutOfMemoryError):
            _resident.get().extend([(one, to_device(one, device)) for one in own if fits])
        yield
    finally:
        _resident.reset(token)


def evict() -> None:
    """Free the memory of the `resident` matrices. They are then sent a block at a time."""
    _resident.get([]).clear()


def _row_in(whole: Array, part: Any) -> int | None:
    """Where `part` starts, if it is a view of consecutive rows of `whole`."""
    if not isinstance(part, np.ndarray) or part.shape[1] != whole.shape[1]:
        return None
    row, rest = divmod(part.ctypes.data - whole.ctypes.data, whole.strides[0])
    return row if part.strides == whole.strides and not rest and 0 <= row < len(whole) else None


def sent(points: Points | Array, rows: slice, device: torch.device) -> Tensor:
    """`points[rows]` on the device, which also writes in the columns that they set."""
    if not isinstance(points, Points) or points.values is None or device.type == "cpu":
        return to_device(points[rows], device)
    block, values = to_device(points.base[rows], device).clone(), points.values
    block[:, list(points.columns)] = to_device(values if len(values) == 1 else values[rows], device)
    return block


def empty(
    shape: tuple[int, ...], device: torch.device, dtype: torch.dtype = torch.float64
) -> Tensor:
    """A large tensor. NumPy asks for huge pages, which are much faster to first touch."""
    if device.type == "cpu":
        return torch.from_numpy(np.empty(shape, f"f{dtype.itemsize}"))
    return torch.empty(shape, dtype=dtype, device=device)


def laid_out_as(like: Tensor, width: int) -> Tensor:
    """An `empty` matrix that is stored by rows or by columns as `like` is, so copies are quick."""
    if like.stride(0) == 1:
        return empty((width, len(like)), like.device).T
    return empty((len(like), width), like.device)


def side_by_side(parts: Sequence[Tensor]) -> Tensor:
    """`torch.cat(parts, dim=1)`, in the memory of `empty`."""
    widths = [part.shape[1] for part in parts]
    whole = laid_out_as(parts[widths.index(max(widths))], sum(widths))
    for place, part in zip(whole.split(widths, dim=1), parts, strict=True):
        place.copy_(part)
    return whole


def running_sums(values: Tensor, dim: int) -> Tensor:
    """`cumsum`, which PyTorch refuses on CUDA if the caller has asked for determinism."""
    if torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(dim).to(values.device)
    return values.cumsum(dim)


def to_host(values: Tensor) -> Array:
    return values.detach().cpu().numpy()


def by_columns(values: Tensor) -> Array:
    """A matrix on the host, stored so that each column is quick to read."""
    return to_host(values.T.contiguous()).T

"""The conditions under which the library computes, whatever the caller has set in PyTorch."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from threading import Lock
from traceback import clear_frames
from typing import Any, ParamSpec, TypeVar

import torch

from kernel_rdr.devices import evict
from kernel_rdr.memory import free_memory, within_memory

P = ParamSpec("P")
T = TypeVar("T")

_HALVINGS = 4
_HOST_BLOCK = 2**27  # Bytes.

#: How often the blocks have been halved, or None outside `computing`.
_halved: ContextVar[int | None] = ContextVar("halved", default=None)


def computing(work: Callable[P, T]) -> Callable[P, T]:
    """Run `work` without gradients, autocast or TF32, and within the memory that there is.

    If a GPU runs out of memory, `work` starts again with blocks of half the size, so it must not
    change its arguments. A call from within such work is a plain call.
    """

    @wraps(work)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if _halved.get() is not None:
            return work(*args, **kwargs)
        with _plain_modes(), _FULL_FLOAT32, within_memory("The computation"):
            for halved in range(_HALVINGS + 1):
                token = _halved.set(halved)
                try:
                    return work(*args, **kwargs)
                except torch.cuda.OutOfMemoryError as error:
                    if halved == _HALVINGS:
                        raise
                    clear_frames(error.__traceback__)
                    evict()
                finally:
                    _halved.reset(token)
        raise AssertionError("The last attempt returns or raises.")

    return run


def block_size(device: torch.device, each: float, most: int) -> int:
    """How many rows or entries of `each` bytes to work on at once: `most`, halved until they fit.

    A block may take an eighth of a GPU's free memory, and 128 MB on a CPU.
    """
    room = _HOST_BLOCK if device.type == "cpu" else free_memory(device) / 8
    while most * each > room and most > 1:
        most //= 2
    return max(1, most >> (_halved.get() or 0))


@contextmanager
def _plain_modes() -> Iterator[None]:
    """Set the modes that belong to this thread alone."""
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class _FullFloat32:
    """Keeps every digit in float32 products, for as long as any thread is inside.

    These switches belong to the whole process. The first thread to enter sets them, and the last
    to leave puts back the caller's values.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._set()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()

    def _set(self) -> None:
        # A switch that is not set shows its parent's value, so parents are cleared first. The older
        # switch, which is all that PyTorch has before 2.9, cannot be read while these disagree.
        backends: Any = torch.backends
        if hasattr(backends, "fp32_precision"):
            for switch in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
                if (value := switch.fp32_precision) != "none":
                    switch.fp32_precision = "none"
                self._undo.callback(setattr, switch, "fp32_precision", value)
        if (older := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            self._undo.callback(torch.set_float32_matmul_precision, older)


_FULL_FLOAT32 = _FullFloat32()

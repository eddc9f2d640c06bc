"""How much memory is free, and the one way in which a lack of it becomes an `InputError`."""

import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from traceback import clear_frames
from typing import Any

import psutil

from kernel_rdr.errors import InputError, argument

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: For versions 2 and 1 of control groups: the folder, the limit, the use, and its reclaimable part.
_LAYOUTS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_WORKER_SHARE = 0.8  # Dask pauses a worker at this share of its limit, and then kills it.
_TRIFLE = 2**24  # Asking the system takes longer than filling so many bytes.
_FAILED = re.compile("out of memory|can't allocate memory|not enough memory|bad_alloc|ALLOC_FAILED")
_ASKED = re.compile(r"allocate ([\d.]+) ([bKMGTPE])")
SMALLER = "Ask for fewer estimands, or use fewer rows or columns, or a machine with more memory."


def free_memory(device: Any = None) -> int:
    """Bytes that can still be allocated on a device, by default the CPU.

    On the CPU, the limits of a container, a batch job, `ulimit -v` and a Dask worker count too.
    The threads of a worker divide its memory, and its card's, among themselves.
    """
    if device is not None and device.type == "cuda":
        import torch  # The readers of files ask too, and should not wait for it.

        free, total = torch.cuda.mem_get_info(device)
        reserved = torch.cuda.memory_reserved(device)
        room = min(free + reserved, total * _allowed_share(device))
        threads = worker.state.nthreads if (worker := _worker()) else 1
        return max(0, int(room - torch.cuda.memory_allocated(device)) // threads)
    return max(0, int(min(psutil.virtual_memory().available, *_in_groups(), *_in_process(), 2**62)))


def require_memory(task: str, needed: float, extent: str, remedy: str, device: Any = None) -> None:
    """Refuse a task that cannot fit, before the system would swap or end the process.

    `needed` is the least that it takes, in bytes, and `extent` says how large the task is.
    """
    on_host = device is None or device.type == "cpu"
    if (needed > _TRIFLE or not on_host) and needed > (free := free_memory(device)):
        raise InputError(
            f"{task} needs {_size(needed)} of memory for {extent}, and "
            f"{'this process' if on_host else device} has {_size(free)} free. " + remedy
        )


@contextmanager
def within_memory(task: str) -> Iterator[None]:
    """Explain an allocation that fails in here, which `require_memory` did not foresee."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        remedy = SMALLER
        clear_frames(error.__traceback__)  # A notebook would keep their arrays alive.
        asked = _ASKED.search(str(error))
        size = asked and _size(float(asked[1]) * 1024 ** "bKMGTPE".index(asked[2]))
        more = f", and asked for {size} more" if size else ""
        if type(error).__name__ == "OutOfMemoryError":
            remedy += " Or pass " + argument("device", "cpu") + "."
            raise InputError(f"{task} filled the GPU's memory{more}. " + remedy) from None
        had = f"{task} filled the {_size(free_memory())} of memory that is free{more}. "
        raise InputError(had + remedy) from None


def out_of_memory(error: BaseException) -> bool:
    """Say whether an error is a failed allocation, which PyTorch marks only by its wording."""
    by_wording = isinstance(error, RuntimeError) and bool(_FAILED.search(str(error)))
    return isinstance(error, MemoryError) or by_wording


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6):,} MB"


def _allowed_share(device: Any) -> float:
    """The share of a card that the caller lets PyTorch take. Older versions do not tell."""
    import torch

    read = getattr(torch.cuda, "get_per_process_memory_fraction", None)
    return read(device) if read and torch.cuda.is_initialized() else 1.0


def _worker() -> Any:
    """The Dask worker that this thread belongs to, if any."""
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


def require_room(size: float) -> None:
    """Fail at once, before the system would swap or end the process."""
    if size > free_memory():
        raise MemoryError


def _in_groups() -> Iterator[int]:
    """The room in each control group that holds this process. Other processes use it too."""
    entries = []
    with suppress(OSError):
        entries = [line.split(":", 2)[1:] for line in _MEMBERSHIP.read_text().splitlines()]
    for controllers, path in entries:
        for kind in _LAYOUTS.keys() & controllers.split(","):
            root, limit, use, reclaimable = _LAYOUTS[kind]
            for group in (own := Path(path.lstrip("/")), *own.parents):
                folder = _CGROUPS / root / group
                with suppress(OSError, ValueError):  # A group without a limit says "max".
                    room = int((folder / limit).read_text()) - int((folder / use).read_text())
                    yield room + _statistic(folder, reclaimable)


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError, ValueError):
        words = (folder / "memory.stat").read_text().split()
        return int(words[words.index(name) + 1])
    return 0


def _in_process() -> Iterator[float]:
    process = psutil.Process()
    used = process.memory_info()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        yield limit - used.vms
    if (worker := _worker()) and (limit := worker.memory_manager.memory_limit):
        yield (_WORKER_SHARE * limit - used.rss) / worker.state.nthreads

"""How much memory this process may still take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: For versions 2 and 1 of control groups: the folder, the limit, the use, and its reclaimable part.
_LAYOUTS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_WORKER_SHARE = 0.8  # Dask pauses a worker at this share of its limit, and then kills it.


def free_memory(device: Any = None) -> int:
    """Bytes that can still be allocated on a device, by default the CPU.

    On the CPU, the limits of a container, a batch job, `ulimit -v` and a Dask worker count too.
    """
    if device is not None and device.type == "cuda":
        import torch  # The readers of files ask too, and should not wait for it.

        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(torch.cuda.mem_get_info(device)[0] + cached)
    return max(0, int(min(psutil.virtual_memory().available, *_in_groups(), *_in_process(), 2**62)))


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
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # This thread is no worker's.
            worker = distributed.get_worker()
            if limit := worker.memory_manager.memory_limit:
                yield (_WORKER_SHARE * limit - used.rss) / worker.state.nthreads

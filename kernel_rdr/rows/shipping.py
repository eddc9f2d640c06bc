"""How work and its results travel between processes. Dask cannot send a tensor from a GPU."""

import pickle
from collections.abc import Callable
from io import BytesIO
from typing import Any, NamedTuple

import cloudpickle
import torch
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.computing import computing
from kernel_rdr.devices import ready, to_host


class _Parcel(NamedTuple):
    """A tensor between two tasks. It lies on the host, where Dask can also spill it."""

    values: Array
    device: str

    @classmethod
    def of(cls, tensor: Tensor) -> "_Parcel":
        return cls(to_host(tensor), str(tensor.device))

    def opened(self) -> Tensor:
        values = self.values if self.values.flags.writeable else self.values.copy()
        return torch.as_tensor(values, device=ready(self.device))


class _Pickler(cloudpickle.Pickler):
    """Writes a pickle that, as it loads, readies any GPU that it refers to."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, torch.device):
            return ready, (str(value),)
        if type(value) is Tensor and value.device.type != "cpu":
            return _Parcel.opened, (_Parcel.of(value),)
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    _Pickler(file := BytesIO()).dump(value)
    return file.getvalue()


@computing
def call(shipped: bytes, *arguments: Any) -> Any:
    """Run one task: the work that `dumps` wrote, on the results of other tasks."""
    return _mapped(pickle.loads(shipped)(*unpacked(arguments)), Tensor, _Parcel.of)


def unpacked(result: Any) -> Any:
    """Return the result of a `call` with its tensors on their devices again."""
    return _mapped(result, _Parcel, _Parcel.opened)


def _mapped(value: Any, kind: type, change: Callable) -> Any:
    """Change each instance of `kind`, however deep it lies in lists, tuples and dicts."""
    if isinstance(value, kind):
        return change(value)
    if type(value) is dict:
        return {key: _mapped(one, kind, change) for key, one in value.items()}
    if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
        return getattr(value, "_make", type(value))(_mapped(one, kind, change) for one in value)
    return value

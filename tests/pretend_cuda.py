"""A CUDA device that is not there: it computes on the CPU, and enforces CUDA's rules.

Inside `with PretendCuda() as gpu:`, PyTorch reports one GPU. A tensor that is put on it keeps its
numbers in host memory, with a mark on its storage. Every call is checked as CUDA would check it,
and the device keeps count of its memory and of the times that the host has to wait for it. This
shows nothing of a real GPU's rounding or speed.
"""

import copyreg
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
LARGEST_EIGH_BATCH = 10_000  # cuSOLVER is reported to fail somewhere beyond this.
WAITS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "nonzero"}
WAITS |= {"linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_cholesky", "linalg_solve"}
MAY_MIX = {"copy_", "type_as", "expand_as", "view_as", "__set__", "is_same_size"}
MAY_MIX |= {"_has_compatible_shallow_copy_type"}
COPIERS = {"as_tensor", "tensor", "asarray", "new_tensor"}


def storage_of(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.strided:
            return tensor.untyped_storage()
        return (tensor._values() if tensor.is_sparse else tensor.values()).untyped_storage()


def on_gpu(tensor):
    return getattr(storage_of(tensor), "on_gpu", False)


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def is_cuda(device):
    return torch.device(device).type == "cuda"


class PretendCuda(TorchFunctionMode):
    def __init__(self, memory=16e9, claims=None):
        """The device `claims` more memory than it has if another process takes some unseen."""
        super().__init__()
        self.claims = claims or memory
        self.memory, self.used, self.peak, self.waits, self.draws = memory, 0, 0, 0, 0
        self.refusals, self.repeatable = 0, False
        self.patch = mock.patch.multiple(
            torch.cuda,
            is_available=lambda: True,
            memory_reserved=lambda device=None: self.used,
            memory_allocated=lambda device=None: self.used,
            max_memory_allocated=lambda device=None: self.peak,
            reset_peak_memory_stats=lambda device=None: setattr(self, "peak", self.used),
            get_device_name=lambda device=None: "Pretend GPU",
            synchronize=lambda device=None: None,
            mem_get_info=lambda device=None: (self.claims - self.used, self.claims),
        )

    def __enter__(self):
        self.patch.start()
        return super().__enter__()

    def __exit__(self, *error):
        self.patch.stop()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            pretended = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in pretended and on_gpu(args[0]):
                return pretended[attribute]
        if name in ("__get__", "_parse_to") or function is torch.device:
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self.move(name, args, kwargs)
        if name == "__deepcopy__" and on_gpu(args[0]):
            return self.place(function(*args, **kwargs))
        if kwargs.get("device") is None and function in _device._device_constructors():
            kwargs["device"] = _device.CURRENT_DEVICE
        if kwargs.get("device") is not None:
            return self.create(name, function, args, kwargs)

        inputs = tensors_in(args, kwargs)
        if not any(map(on_gpu, inputs)):
            return function(*args, **kwargs)
        self.check(name, args, kwargs, inputs)
        result = function(*args, **kwargs)
        if name not in MAY_MIX or on_gpu(inputs[0]):
            for tensor in tensors_in(tuple(result) if isinstance(result, tuple) else result):
                self.place(tensor)
        return result

    def check(self, name, args, kwargs, inputs):
        """Raise what CUDA would, for a call that has some tensor on the device."""
        self.waits += name in WAITS
        if name in ("numpy", "__array__"):
            raise TypeError("A CUDA tensor cannot become a NumPy array.")
        arrays = [x for x in tree_leaves((args, kwargs)) if isinstance(x, np.ndarray) and x.ndim]
        if name in ("__getitem__", "__setitem__"):
            indices = tensors_in(args[1])
            self.waits += any(index.dtype == torch.bool for index in indices)
            if not on_gpu(args[0]) and any(on_gpu(index) and index.ndim for index in indices):
                raise RuntimeError("A CPU tensor cannot be indexed by a CUDA one.")
            values = tensors_in(args[2:])
            if indices and any(v.ndim and on_gpu(v) != on_gpu(args[0]) for v in values):
                raise RuntimeError("An indexed assignment is on two devices.")
        elif name not in MAY_MIX:
            in_place = name.endswith("_") and not name.endswith("__")
            on_host = [tensor for tensor in inputs if tensor.ndim and not on_gpu(tensor)]
            if on_host or (in_place and not on_gpu(inputs[0])) or (arrays and name not in COPIERS):
                raise RuntimeError(f"{name} has arguments on two devices.")
        if name in ("index_add_", "index_add", "scatter_add_") and self.repeatable:
            raise RuntimeError(f"{name} adds in any order on CUDA.")
        if name == "linalg_eigh" and inputs[0].shape[:-2].numel() > LARGEST_EIGH_BATCH:
            raise RuntimeError("cuSOLVER may fail on so large a batch.")
        has_dim = len(args) > 1 or "dim" in kwargs
        varies = (name == "median" and has_dim) or (name == "bincount" and len(inputs) > 1)
        varies |= name == "cumsum" and inputs[0].is_floating_point()
        if varies and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{name} has no deterministic implementation on CUDA.")

    def create(self, name, function, args, kwargs):
        wanted, sources = is_cuda(kwargs["device"]), tensors_in(args)
        result = function(*args, **kwargs | {"device": "cpu"})
        was_on_gpu = bool(sources) and on_gpu(sources[0])
        if name in COPIERS and was_on_gpu != wanted:
            result, self.waits = result.clone(), self.waits + was_on_gpu
        self.draws += wanted and name.startswith("rand")
        return self.place(result) if wanted else result

    def move(self, name, args, kwargs):
        tensor, device, dtype = args[0], name, None
        if name == "to" and tensors_in(args[1:]):
            device, dtype = CUDA if on_gpu(args[1]) else "cpu", args[1].dtype
        elif name == "to":
            kwargs.pop("copy", None)
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
        wanted = on_gpu(tensor) if device is None else is_cuda(device)
        self.waits += on_gpu(tensor) and not wanted
        result = tensor.to(dtype=dtype or tensor.dtype, copy=wanted != on_gpu(tensor))
        return self.place(result) if wanted else result

    def place(self, tensor):
        storage = storage_of(tensor)
        if not getattr(storage, "on_gpu", False):
            storage.on_gpu = True
            self.used += storage.nbytes()
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self.release, storage.nbytes())
            if self.used > self.memory:
                self.refusals += 1
                raise torch.OutOfMemoryError("The pretend device is out of memory.")
        return tensor

    def release(self, size):
        self.used -= size


def _sent(values, there):
    return values.to("cuda") if there else values


def _pickled(tensor):
    """As PyTorch's own pickles do, this keeps a tensor's device."""
    if not on_gpu(tensor):
        return tensor.__reduce_ex__(4)
    with torch._C.DisableTorchFunction():
        return _sent, (tensor.detach().clone(), True)


def install_on_worker(dask_worker):
    """For `client.run`: give a worker process a pretend GPU in all its threads, for good."""
    gpu = PretendCuda().__enter__()  # This is the thread that sends and spills results.
    copyreg.pickle(torch.Tensor, _pickled)
    enter = partial(TorchFunctionMode.__enter__, gpu)
    dask_worker.executors["default"] = ThreadPoolExecutor(2, initializer=enter)
    dask_worker.pretend_gpu = gpu

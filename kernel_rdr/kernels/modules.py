"""Taking in the caller's GPyTorch kernel: a checked private copy, and how to call it safely."""

from copy import deepcopy
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import (
    AdditiveKernel,
    InducingPointKernel,
    MaternKernel,
    ProductKernel,
    ScaleKernel,
)
from torch import Tensor

from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.kernels.learned import LearnedKernel

Module = Any  # A gpytorch.kernels.Kernel. GPyTorch ships no types.


def check_kind(module: Module) -> None:
    """Refuse what does not give one consistent matrix."""
    if not isinstance(module, gpytorch.kernels.Kernel):
        raise InputError(
            f"kernel={module!r} is not a GPyTorch kernel. Pass an instance such as "
            "gpytorch.kernels.RBFKernel(), or None for the tuned default."
        )
    if any(isinstance(part, InducingPointKernel) for part in module.modules()):
        raise InputError(
            "InducingPointKernel gives different values for the same points from call to call. "
            "Pass its base kernel."
        )
    if len(module.batch_shape):
        raise InputError(
            f"The kernel is batched, with batch_shape {tuple(module.batch_shape)}. "
            "Pass one kernel, or a list with one a stage."
        )


def private_copy(module: Module, rows: Tensor, labels: list[str], where: str) -> Module:
    """A float64 copy on the device of `rows`, a few rows of input on which it is tried."""
    copy = deepcopy(module).to(device=rows.device, dtype=torch.float64).eval()
    for part in copy.modules():
        if isinstance(part, LearnedKernel):  # Its inputs stay in float64, so `to` leaves them.
            part.inputs = part.inputs.to(rows.device)
    has = f"{where} has {count(len(labels), 'column')} ({listing(labels)})"
    _check_width(copy, len(labels), has)
    try:
        # Random-feature kernels draw on first use. Fix the draw and spare the caller's generator.
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(0)
            trial = evaluate(copy, rows, rows)
    except (IndexError, RuntimeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"The kernel fails on the inputs: {reason} Check its width: {has}."
        ) from error
    if trial.shape != (len(rows), len(rows)) or not torch.isfinite(trial).all():
        raise InputError(
            f"The kernel does not give one finite number for each pair of rows; {has}. "
            "Pass a single-output kernel, and check its parameters."
        )
    return copy


def _check_width(module: Module, width: int, has: str) -> None:
    # A ScaleKernel repeats its base's active_dims and calls the base's `forward` directly.
    if module.active_dims is not None and not isinstance(module, ScaleKernel):
        if not all(0 <= j < width for j in module.active_dims.tolist()):
            raise InputError(
                f"The kernel has active_dims={module.active_dims.tolist()}, but {has}. "
                "Choose among those, or pass a list with one kernel a stage."
            )
        width = len(module.active_dims)
    if module.ard_num_dims not in (None, width):
        raise InputError(
            f"The kernel has the wrong width: ard_num_dims={module.ard_num_dims} where it sees "
            f"{width}; {has}. Set ard_num_dims={width}, or pass a list with one kernel a stage."
        )
    if isinstance(module, LearnedKernel) and len(module.inputs.scaling.centre) != width:
        raise InputError(
            f"The kernel has the wrong width: it was tuned on {len(module.inputs.scaling.centre)} "
            f"columns, and {has}. Leave the kernel out, to tune it anew."
        )
    if isinstance(module, ScaleKernel):
        own = module.active_dims is not None and module.base_kernel.active_dims is None
        _check_width(module.base_kernel, len(module.active_dims) if own else width, has)
    elif isinstance(module, AdditiveKernel | ProductKernel):
        for part in module.kernels:
            _check_width(part, width, has)


def evaluate(module: Module, left: Tensor, right: Tensor) -> Tensor:
    """`k(left, right)` as a dense (len(left), len(right)) tensor.

    Given equal arguments, GPyTorch multiplies kernels through an approximate factorisation.
    One extra row keeps the arguments from ever being equal.
    """
    padded = torch.cat([left, left[:1]]) if left.shape == right.shape else left
    with torch.device(left.device):
        return module(padded, right).to_dense()[: len(left) if padded is not left else None]


def kernel_name(module: Module) -> str:
    """A short name such as `Matern(2.5) + Linear`. Scale factors are left out."""
    if isinstance(module, ScaleKernel):
        return kernel_name(module.base_kernel)
    if isinstance(module, AdditiveKernel | LearnedKernel):
        return " + ".join(map(kernel_name, module.kernels))
    if isinstance(module, ProductKernel):
        names = map(kernel_name, module.kernels)
        return " * ".join(f"({name})" if " + " in name else name for name in names)
    name = type(module).__name__.removesuffix("Kernel")
    return f"{name}({module.nu})" if isinstance(module, MaternKernel) else name

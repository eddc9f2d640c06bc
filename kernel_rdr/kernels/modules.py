"""Taking in the caller's GPyTorch kernel: a checked private copy, and how to call it safely."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import reduce
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import (
    AdditiveKernel,
    GridInterpolationKernel,
    HammingIMQKernel,
    IndexKernel,
    InducingPointKernel,
    MaternKernel,
    MultiDeviceKernel,
    ProductKernel,
    RBFKernel,
    RFFKernel,
    ScaleKernel,
    SpectralDeltaKernel,
)
from gpytorch.kernels.keops import KeOpsKernel
from linear_operator.operators import (
    ConstantMulLinearOperator,
    InterpolatedLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    SumLinearOperator,
    to_linear_operator,
)
from torch import Tensor
from torch.nn.functional import embedding_bag
from torch.overrides import TorchFunctionMode

from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.kernels.default.kernel import DefaultKernel

Module = Any  # A gpytorch.kernels.Kernel. GPyTorch ships no types.
_PLAIN_CDIST = {"p": 2, "compute_mode": "use_mm_for_euclid_dist_if_necessary"}
_PLAIN = (RBFKernel, MaternKernel, ScaleKernel)  # These need no trial.
_STRUCTURED = (GridInterpolationKernel, RFFKernel, SpectralDeltaKernel, KeOpsKernel)
_FAILURES = (IndexError, RuntimeError, ValueError)


def check_kind(module: Module, name: str = "kernel", batched: bool = False) -> None:
    """Raise an `InputError` unless `module` is a GPyTorch kernel with one repeatable matrix."""
    if not isinstance(module, gpytorch.kernels.Kernel):
        raise InputError(
            f"{name}={module!r} is not a GPyTorch kernel. Pass an instance such as "
            f"gpytorch.kernels.RBFKernel(){'' if batched else ', or None for the tuned default'}."
        )
    if any(isinstance(part, InducingPointKernel) for part in module.modules()):
        raise InputError(
            "InducingPointKernel gives different values for the same points from call to call. "
            "Pass its base kernel."
        )
    if any(isinstance(part, MultiDeviceKernel) for part in module.modules()):
        raise InputError("MultiDeviceKernel cannot be used. Pass its base kernel, and a device.")
    if len(module.batch_shape) and not batched:
        raise InputError(
            f"The kernel is batched, with batch_shape {tuple(module.batch_shape)}. "
            "Pass one kernel, or a list with one for each stage."
        )


def copied(module: Module, instead: Mapping[int, Tensor] | None = None) -> Module:
    """A deep copy without any cached matrix. `instead` replaces some tensors, by their `id`."""
    held = [one for part in module.modules() for one in vars(part).values()]
    memo: dict[int, Any] = {id(x): None for x in held if isinstance(x, LinearOperator)}
    memo |= {id(x): x.detach() for x in held if isinstance(x, Tensor) and not x.is_leaf}
    return cleared(deepcopy(module, memo | dict(instead or {})))


def cleared(module: Module) -> Module:
    """Drop what the kernel has cached, which is stale once its parameters change or move."""
    for part in module.modules():
        getattr(part, "_clear_cache", bool)()
    return module


def private_copy(module: Module, rows: Tensor, labels: list[str], where: str) -> Module:
    """Copy the kernel to float64 on the device of `rows`, and test the copy on those few rows."""
    copy = copied(module).to(device="cpu", dtype=torch.float64).eval()
    has = f"{where} has {count(len(labels), 'column')} ({listing(labels)})"
    _check_width(copy, len(labels), has)
    parts = [part for part in copy.modules() if isinstance(part, gpytorch.kernels.Kernel)]
    plain = type(copy) is DefaultKernel or all(type(part) in _PLAIN for part in parts)
    if not plain:
        # A random-feature kernel draws on first use. Drawn on the CPU from a fixed seed, its
        # features are the same on every device, and the caller's generators are spared. Any failure
        # shows below.
        with torch.random.fork_rng(devices=[]), torch.no_grad(), suppress(*_FAILURES):
            torch.default_generator.manual_seed(0)
            evaluate(copy, rows.cpu(), rows.cpu())
    copy = cleared(copy).to(rows.device)
    for part in parts:
        if isinstance(part, DefaultKernel):  # Its inputs stay in float64, so `to` leaves them.
            part.features = part.features.to(rows.device)
    if plain and all(one.isfinite().all() for one in copy.parameters()):
        return copy
    try:
        with torch.no_grad():
            trial = evaluate(copy, rows, rows)
    except _FAILURES as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"The {kernel_name(copy)} kernel fails on the inputs: {reason} Check its width: {has}."
        ) from error
    if trial.shape != (len(rows), len(rows)) or not torch.isfinite(trial).all():
        raise InputError(
            f"The {kernel_name(copy)} kernel does not give one finite number for each pair of "
            f"rows; {has}. Pass a single-output kernel, and check its parameters."
        )
    return copy


def _check_width(module: Module, width: int, has: str) -> None:
    # A ScaleKernel repeats its base's active_dims and calls the base's `forward` directly.
    if module.active_dims is not None and not isinstance(module, ScaleKernel):
        if not all(0 <= j < width for j in module.active_dims.tolist()):
            raise InputError(
                f"The kernel has active_dims={module.active_dims.tolist()}, but {has}. "
                "Choose among those, or pass a list with one kernel for each stage."
            )
        width = len(module.active_dims)
    if module.ard_num_dims not in (None, width):
        raise InputError(
            f"The kernel has the wrong width: ard_num_dims={module.ard_num_dims} where it sees "
            f"{width}; {has}. Set ard_num_dims={width}, or pass one kernel for each stage."
        )
    if isinstance(module, DefaultKernel) and len(module.features.scaling.centre) != width:
        fault = f"it was tuned on {len(module.features.scaling.centre)} columns, and {has}"
        remedy = "Leave the kernel out, to tune it anew."
        raise InputError(f"The kernel has the wrong width: {fault}. {remedy}")
    if isinstance(module, ScaleKernel):
        own = module.active_dims is not None and module.base_kernel.active_dims is None
        _check_width(module.base_kernel, len(module.active_dims) if own else width, has)
    elif isinstance(module, AdditiveKernel | ProductKernel):
        for part in module.kernels:
            _check_width(part, width, has)


def parts_of(module: Module, columns: list[int]) -> Iterator[tuple[Module, list[int]]]:
    """Yield the kernel and each module inside it, with the columns that it sees."""
    inherited = isinstance(module, ScaleKernel) and module.base_kernel.active_dims is not None
    if getattr(module, "active_dims", None) is not None and not inherited:
        columns = [columns[j] for j in module.active_dims.tolist() if 0 <= j < len(columns)]
    yield module, columns
    for part in module.children():
        yield from parts_of(part, columns)


def coded_columns(module: Module, columns: list[int]) -> set[int]:
    """Return the columns that some part of the kernel reads as category codes, not quantities."""
    parts = parts_of(module, columns)
    return {j for one, own in parts if isinstance(one, IndexKernel | HammingIMQKernel) for j in own}


def fix_grids(module: Module, extremes: Callable[[], Tensor]) -> None:
    """Freeze any interpolation grid so that it spans the points that `extremes` returns.

    A grid that follows its inputs would give each block of the matrix another kernel.
    """
    grids = [part for part in module.modules() if isinstance(part, GridInterpolationKernel)]
    if moving := [part for part in grids if part.grid_is_dynamic]:
        points = extremes()
        evaluate(module, points, points)
        for part in moving:
            part.grid_is_dynamic = False


class _Largest(TorchFunctionMode):
    """Notes the size of the largest tensor that is made."""

    entries = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def bytes_per_entry(module: Module, point: Tensor) -> float:
    """About how much memory the kernel's own code takes for each entry of a large block.

    Some kernels hold a value for each pair of rows, column and component, several times over.
    """
    largest = []
    for side in (32, 64):
        with _Largest() as seen, torch.no_grad():
            evaluate(module, point.repeat(side, 1), point.repeat(side + 1, 1))
        largest.append(seen.entries)
    return 5 * 8 * max(1, (largest[1] - largest[0]) / (64 * 65 - 32 * 33))


class _Entrywise(TorchFunctionMode):
    """Makes each entry of a kernel matrix depend on its own two rows alone.

    Given equal arguments, GPyTorch multiplies kernels through an approximate factorisation, and its
    test for that waits for the device. Otherwise it puts a row 1e-8 away from itself.
    """

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.equal and args[0].ndim > 1:
            return False
        if function is torch.cdist and len(args) == 2 and kwargs == _PLAIN_CDIST:
            return _distances(*args)
        return function(*args, **(kwargs or {}))


def _distances(left: Tensor, right: Tensor) -> Tensor:
    """Euclidean distances by one matrix product. Any that is lost in its rounding is zero."""
    centre = right.detach().mean(dim=-2, keepdim=True)
    left, right = left - centre, right - centre
    sizes = left.square().sum(dim=-1, keepdim=True) + right.square().sum(dim=-1)[..., None, :]
    squares = sizes - 2 * left @ right.mT
    same = squares <= 8 * torch.finfo(squares.dtype).eps * sizes
    return squares.masked_fill(same, 1).sqrt().masked_fill(same, 0)


def evaluate(module: Module, left: Tensor, right: Tensor) -> Tensor:
    """`k(left, right)` as a dense (..., m, n) tensor. The kernel is given copies to work on."""
    with torch.device(left.device), _Entrywise():
        return _dense(module(left.clone(), right.clone()).evaluate_kernel())


def _dense(matrix: Any) -> Tensor:
    """`to_dense`, which for an interpolated kernel would take ten times the time and the memory."""
    if type(matrix) is SumLinearOperator:
        return reduce(torch.add, map(_dense, matrix.linear_ops))
    if type(matrix) is not InterpolatedLinearOperator or matrix.ndim > 2:
        return matrix.to_dense()
    grid = matrix.base_linear_op
    places = matrix.left_interp_indices
    shares = matrix.left_interp_values
    spread = shares.new_zeros(len(places), grid.shape[0]).scatter_add(1, places, shares)
    on_grid = _dense_factors(grid) @ spread.T
    shares = matrix.right_interp_values.contiguous()
    places = matrix.right_interp_indices
    return embedding_bag(places, on_grid.contiguous(), per_sample_weights=shares, mode="sum").T


def _dense_factors(grid: Any) -> Any:
    """A grid's matrix with each short side dense, which is faster than its Fourier transform."""
    if isinstance(grid, KroneckerProductLinearOperator):
        return KroneckerProductLinearOperator(*map(_dense_factors, grid.linear_ops))
    if isinstance(grid, ConstantMulLinearOperator):
        return _dense_factors(grid.base_linear_op) * grid.expanded_constant
    return to_linear_operator(grid.to_dense()) if grid.shape[-1] <= 1000 else grid


def has_fast_products(module: Module) -> bool:
    """Whether GPyTorch can multiply by this kernel's matrix without forming it."""
    if type(module) is ScaleKernel:
        return has_fast_products(module.base_kernel)
    if type(module) is AdditiveKernel:
        return all(map(has_fast_products, module.kernels))
    return isinstance(module, _STRUCTURED)


def multiply(module: Module, left: Tensor, right: Tensor, values: Tensor) -> Tensor:
    """`k(left, right) @ values`, by the kernel's own fast product, for a few columns at a time."""
    with torch.device(left.device), _Entrywise():
        matrix = module(left.clone(), right.clone()).evaluate_kernel()
        return torch.cat([matrix @ one.contiguous() for one in values.split(8, dim=1)], dim=1)


def differentiable(
    module: Module, name: str, rows: Tensor, where: str
) -> Callable[[Tensor, Tensor], Tensor]:
    """Return `k(left, right)` in the float type of `rows`, with gradients to the caller's kernel.

    It runs on a copy whose parameters are tied to the caller's, so no cache or cast changes theirs.
    """
    check_kind(module, name, batched=True)
    held = [*module.parameters(), *module.buffers()]
    if strays := [one.device for one in module.parameters() if one.device != rows.device]:
        raise InputError(
            f"{name} is on {strays[0]}, and {where} is on {rows.device}. Move it with .to()."
        )
    for part in module.modules():
        undrawn = isinstance(part, RFFKernel) and not hasattr(part, "randn_weights")
        if undrawn or getattr(part, "grid_is_dynamic", False):
            remedy = "num_dims" if undrawn else "grid_bounds"
            raise InputError(f"{name} would change with the rows that it sees. Give it {remedy}.")
    cast = {id(x): x.to(rows.dtype) if x.is_floating_point() else x for x in held}
    copy = copied(module, cast).eval()
    has = f"{where} has {count(rows.shape[-1], 'column')}"
    # Unless the rows need a gradient, GPyTorch takes a short cut that has no second derivative.
    nothing = sum(x.flatten()[:0].sum().to(rows.dtype) for x in held if x.requires_grad)

    def kernel(left: Tensor, right: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2], copy.batch_shape)
        sides = (one.expand(*batch, -1, -1) + nothing for one in (left, right))
        try:
            matrix = evaluate(copy, *sides)
        except torch.cuda.OutOfMemoryError:
            raise
        except _FAILURES as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{name} fails on the inputs: {reason} Check its width: {has}."
            ) from error
        if matrix.shape != (*batch, left.shape[-2], right.shape[-2]):
            raise InputError(
                f"{name} gives several values for a pair of rows. Pass a single-output kernel."
            )
        return matrix

    return kernel


def kernel_name(module: Module) -> str:
    """A short name such as `Matern(2.5) + Linear`. Scale factors are left out."""
    if isinstance(module, ScaleKernel):
        return kernel_name(module.base_kernel)
    if isinstance(module, AdditiveKernel | DefaultKernel):
        return " + ".join(map(kernel_name, module.kernels))
    if isinstance(module, ProductKernel):
        names = map(kernel_name, module.kernels)
        return " * ".join(f"({name})" if " + " in name else name for name in names)
    name = type(module).__name__.removesuffix("Kernel") or "Kernel"
    return f"{name}({module.nu})" if isinstance(module, MaternKernel) else name


def lengthscales_of(kernel: Module, spread: Tensor) -> dict[int, float]:
    """By column, times its `spread`. Only a plain kernel has them, or a multiple of one."""
    dims = kernel.active_dims
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    columns = list(range(len(spread))) if dims is None else dims.tolist()
    if kernel.lengthscale is None or kernel.lengthscale.numel() not in (1, len(columns)):
        return {}
    lengths = kernel.lengthscale.flatten() * spread[columns]
    return dict(zip(columns, lengths.tolist(), strict=True))

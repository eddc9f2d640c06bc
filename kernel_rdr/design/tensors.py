"""One chain as plain tensors: taken from a design, or checked as the caller gave it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.design.design import Design
from kernel_rdr.errors import InputError, count, listing, suggestion
from kernel_rdr.kernels.modules import differentiable


def tensors(design: Design, estimand: str) -> tuple[list[Tensor], list[Any], Tensor]:
    """Give `inputs, points, outcome` for one mean of a design, in float64 on the CPU.

    The columns are those of `design.stages[t].labels`, in their own units. A contrast serves too
    if its sides differ in the first stage alone, as the `effect` of a treatment that is given once
    does. The design must have the same independent, unweighted rows at every stage.
    """
    if not isinstance(design, Design):
        raise InputError(f"design is a {type(design).__name__}. Pass a Design.")
    design = design.with_indicators()
    if estimand not in design.estimands:
        offer = suggestion(estimand, design.estimands)
        raise InputError(f"estimand={estimand!r} is no mean of this design. {offer}")
    combination = design.estimands[estimand]
    chains = np.flatnonzero(combination).tolist() or [0]
    if reason := _outside_setting(design, chains):
        raise InputError(
            "The functional estimator needs the same independent, unweighted rows at every stage, "
            f"and this design {reason}. Use fit for it."
        )
    shared = [design.outcomes, *(stage.signs for stage in design.stages[1:])]
    if any(np.ptp(one[:, chains], axis=1).any() for one in shared):
        raise InputError(
            f"{estimand!r} takes a chain of regressions for each side. Ask for "
            f"{listing(design.chains[j] for j in chains)} in turn, and subtract their estimates "
            "and their influence."
        )
    copy, points = partial(torch.tensor, dtype=torch.float64, device="cpu"), list[Any]()
    for t, stage in enumerate(design.stages):
        sums = ((c[:, chains[0]] if t else c @ combination, at) for at, c in stage.terms)
        terms = [(copy(c) if len(c) > 1 else c.item(), copy(at[:])) for c, at in sums if c.any()]
        plain = len(terms) == 1 and isinstance(terms[0][0], float) and terms[0][0] == 1
        points.append(terms[0][1] if plain else terms or [(0.0, copy(stage.inputs))])
    return [copy(s.inputs) for s in design.stages], points, copy(design.outcomes[:, chains[0]])


def _outside_setting(design: Design, chains: list[int]) -> str | None:
    population, offsets = design.population, [stage.offset for stage in design.stages]
    same = (
        one.source is population.source and np.array_equal(one.positions, population.positions)
        for one in design.samples
    )
    whom = design.averaging_weights[:, chains]
    added = (one is not None and one[:, chains].any() for one in offsets)
    faults = {
        "is on a Dask frame": design.plan is not None,
        "has other rows at some stage": design.stages[0].subsets is not None or not all(same),
        "has sampling weights": any(np.ptp(one.weights) for one in design.samples if len(one)),
        "has clusters": any(one.clusters is not None for one in design.samples),
        "averages over some rows only, or with weights": np.ptp(whom, axis=0).any(),
        "adds an outcome before the last stage": any(added),
    }
    return next((reason for reason, found in faults.items() if found), None)


class RidgeTensor(NamedTuple):
    """n times a penalty, of shape (..., 1, 1), and whether any member of the batch is zero."""

    value: Tensor
    may_be_zero: bool


class StageTensors(NamedTuple):
    """One stage's arguments. `ridges` has the regression's, and then the weights' if it differs."""

    kernel: Callable[[Tensor, Tensor], Tensor]
    inputs: Tensor
    terms: list[tuple[Tensor, Tensor]]
    ridges: list[RidgeTensor]
    landmarks: Tensor

    def functional(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`sum_j c_j function(points_j)`, for a function with a row for each point."""
        return reduce(torch.add, (c[..., None] * function(at) for c, at in self.terms))


class Chain(NamedTuple):
    """The checked arguments of `functional.estimate`, in a float type that has a Cholesky factor.

    `outcome` is (..., n, 1), and `dtype` is the caller's own float type.
    """

    stages: list[StageTensors]
    outcome: Tensor
    dtype: torch.dtype

    @classmethod
    def checked(
        cls,
        kernel: Any,
        inputs: Any,
        points: Any,
        outcome: Any = ...,
        penalty: Any = 0.0,
        riesz_penalty: Any = None,
        landmarks: Any = None,
    ) -> "Chain":
        """Raise an `InputError` that names any argument at fault. It waits for the device once."""
        if not isinstance(inputs, list | tuple) or not inputs:
            raise InputError("inputs must be a list with a tensor for each stage, as in [Z].")
        depth, seen = len(inputs), _Arguments(inputs, outcome)
        penalties = {"penalty": penalty}
        penalties |= {} if riesz_penalty is None else {"riesz_penalty": riesz_penalty}
        listed = [_by_stage("points", points, depth), _by_stage("kernel", kernel, depth, True)]
        by_stage = [None] * depth if landmarks is None else landmarks
        listed += [_by_stage("landmarks", by_stage, depth)]
        listed += [_by_stage(name, one, depth, shared=True) for name, one in penalties.items()]
        stages, n = [], seen.rows
        for t, (at, (named, module), centres, *own) in enumerate(zip(*listed, strict=True)):
            Z = seen.tensor(f"inputs[{t}]", inputs[t], n, None)
            width = Z.shape[-1]
            coefficient = partial(seen.coefficient, f"A coefficient of {at[0]}")
            terms = [(coefficient(c), seen.tensor(at[0], one, n, width)) for c, one in _terms(*at)]
            k = differentiable(module, named, Z, f"inputs[{t}]")
            seen.broadcast(named, module.batch_shape)
            at_landmarks = Z if landmarks is None else seen.tensor(*centres, None, width)
            checked = [(name, seen.penalty(name, one)) for name, one in own]
            stages.append((StageTensors(k, Z, terms, [], at_landmarks), checked))
        Y = Z[..., 0] if outcome is ... else seen.tensor("outcome", outcome, n)
        zero = seen.zeros()
        for stage, own in stages:
            for name, one in own:
                stage.ridges.append(RidgeTensor(Y.shape[-1] * one[..., None, None], zero[name]))
        return cls([stage for stage, _ in stages], Y[..., None], seen.dtype)

    def precision(self) -> AbstractContextManager[Any]:
        """Switch off autocast, whose half floats cannot carry a factorisation."""
        kind = self.outcome.device.type
        return torch.autocast(kind, enabled=False) if kind in ("cpu", "cuda") else nullcontext()

    def require_definite(self, failures: Sequence[Sequence[Tensor]]) -> None:
        """`failures` has the status of each stage's factors: at both ridges, then at landmarks."""
        flags = {
            (t, name): info.any()
            for t, own in enumerate(failures)
            for name, info in sorted(zip(("penalty", "riesz_penalty", ""), own, strict=False))
        }
        for (t, name), failed in _read(flags).items():
            if failed:
                where = f"inputs[{t}], with {name} added," if name else f"landmarks[{t}]"
                larger = f"raise {name}, " if name else ""
                single = "use float64, " if self.outcome.dtype != torch.float64 else ""
                raise InputError(
                    f"The matrix of kernel on {where} is not positive definite. You can "
                    f"{larger}{single}check the kernel's parameters, or choose another kernel."
                )


class _Arguments:
    """Converts the tensors one by one, and holds each to the device and batch of those before."""

    def __init__(self, inputs: Sequence[Any], outcome: Any) -> None:
        given = [_as_tensor(f"inputs[{t}]", one) for t, one in enumerate(inputs)]
        given += [] if outcome is ... else [_as_tensor("outcome", outcome)]
        floats = [one.dtype for one in given if one.is_floating_point()]
        self.dtype = reduce(torch.promote_types, floats or [torch.float64])
        self.device, self.rows = given[0].device, given[0].shape[-2] if given[0].ndim > 1 else None
        self._batch: tuple[int, ...] = ()
        self._flags: dict[tuple[str, str], Tensor] = {}

    def tensor(self, name: str, value: Any, *shape: int | None) -> Tensor:
        """Check the last dimensions against `shape`, in which None is any length above zero."""
        found = _as_tensor(name, value)
        if isinstance(value, Tensor) and found.ndim and found.device != self.device:
            where = f"{name} is on {found.device}, and inputs[0] is on {self.device}."
            raise InputError(f"{where} Move them to one device.")
        last = found.shape[found.ndim - len(shape) :]
        pairs = zip(last, shape, strict=True)
        if found.ndim < len(shape) or not all(n and own in (None, n) for n, own in pairs):
            words = ("rows", "columns")
            wanted = ", ".join(str(n or word) for n, word in zip(shape, words, strict=False))
            raise InputError(f"{name} has shape {tuple(found.shape)}. It needs (..., {wanted}).")
        self.broadcast(name, found.shape[: found.ndim - len(shape)])
        found = found.to(self.device, torch.promote_types(self.dtype, torch.float32))
        self._flag(name, "has missing or infinite values. Give finite numbers.", ~found.isfinite())
        return found

    def coefficient(self, name: str, value: Any) -> Tensor:
        shape = _as_tensor(name, value).shape
        wanted = [1 if shape[-1] == 1 else self.rows] if shape else []
        return self.tensor(name, value, *wanted)

    def penalty(self, name: str, value: Any) -> Tensor:
        found = self.tensor(name, value)
        self._flag(name, "is negative. Pass zero or more.", found < 0)
        self._flag(name, "", found == 0)
        return found

    def broadcast(self, name: str, batch: Sequence[int]) -> None:
        try:
            self._batch = np.broadcast_shapes(self._batch, tuple(batch))
        except ValueError:
            raise InputError(
                f"{name} has the batch shape {tuple(batch)}, which cannot be broadcast with the "
                f"other arguments' {self._batch}. Pass a list if you mean a value for each stage."
            ) from None

    def zeros(self) -> dict[str, bool]:
        """Refuse any bad value, and say of each penalty whether it holds a zero."""
        found = _read(self._flags)
        for name, fault in (key for key, raised in found.items() if raised and key[1]):
            raise InputError(f"{name} {fault}")
        return {name: raised for (name, fault), raised in found.items() if not fault}

    def _flag(self, name: str, fault: str, mask: Tensor) -> None:
        earlier = self._flags.get((name, fault))
        self._flags[name, fault] = mask.any() if earlier is None else earlier | mask.any()


def _read(flags: Mapping[Any, Tensor]) -> dict[Any, bool]:
    """Bring all the flags to the host at once. Tensors that hold no values raise none."""
    stacked = torch.stack(list(flags.values()))
    raised = [False] * len(flags) if stacked.is_meta else stacked.tolist()
    return dict(zip(flags, raised, strict=True))


def _as_tensor(name: str, value: Any) -> Tensor:
    try:
        found = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        found = None
    if found is None or found.is_complex():
        raise InputError(f"{name} is a {type(value).__name__}. Pass a tensor of real numbers.")
    return found


def _by_stage(name: str, value: Any, depth: int, shared: bool = False) -> list[tuple[str, Any]]:
    """Give each stage's value, with the name that an error calls it by."""
    listed = isinstance(value, list | tuple | torch.nn.ModuleList | torch.nn.ParameterList)
    if shared and not listed:
        return [(name, value)] * depth
    if not listed or len(value) != depth:
        raise InputError(
            f"{name} needs a list with an entry for each stage, and inputs has "
            f"{count(depth, 'stage')}." + (f" Its list has {len(value)}." if listed else "")
        )
    return [(f"{name}[{t}]", one) for t, one in enumerate(value)]


def _terms(name: str, points: Any) -> Sequence[Any]:
    if not isinstance(points, list | tuple):
        return [(1.0, points)]
    if not points or not all(isinstance(one, list | tuple) and len(one) == 2 for one in points):
        raise InputError(f"{name} must be a tensor, or a list of (coefficient, tensor) pairs.")
    return points

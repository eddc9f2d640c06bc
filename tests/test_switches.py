"""A fit ignores PyTorch's global switches for less precise arithmetic, and leaves them alone."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import kernel_rdr as rdr

from helpers import effect, fixed, frame, numbers

CURRENT = hasattr(torch.backends, "fp32_precision")
BACKENDS = torch.backends
NEWER = [BACKENDS, BACKENDS.cudnn, BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul] if CURRENT else []
SWITCHES = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
}
if CURRENT:
    SWITCHES |= {
        "matmul": lambda: setattr(BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
        "everything": lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
    }


@pytest.fixture(autouse=True)
def _reset():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in NEWER:
        switch.fp32_precision = "none"


def state():
    older = None
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    return older, [switch.fp32_precision for switch in NEWER]


class RoundedProducts(TorchFunctionMode):
    """Multiplies float32 with TF32's ten bits whenever the switches allow that, as a GPU would."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, matmul = getattr(function, "__name__", ""), BACKENDS.cuda.matmul
        product = (
            name in ("mm", "matmul", "__matmul__", "addmm_") and args[0].dtype == torch.float32
        )
        if product and (matmul.fp32_precision == "tf32" if CURRENT else matmul.allow_tf32):
            rounded = ((x.view(torch.int32) + 4096 & -8192).view(x.dtype) for x in args[-2:])
            args = (*args[:-2], *rounded)
        return function(*args, **(kwargs or {}))


def figures():
    data = frame(900)
    models = rdr.KernelRidge(), fixed(penalty=1e-5, precision="float32")
    fits = [rdr.fit(effect(data), model) for model in models]
    later = fits[1]["effect"].conditional(data), fits[1]["effect"].weights(augmented=True)
    return np.concatenate([*(numbers(one).ravel() for one in fits), *later])


@pytest.fixture(scope="module")
def wanted():
    return figures()


@pytest.mark.parametrize("name", SWITCHES)
def test_tf32_changes_nothing_and_stays_on(name, wanted):
    SWITCHES[name]()
    before, x = state(), torch.full((2, 2), 1 / 3)
    with RoundedProducts():
        np.testing.assert_array_equal(figures(), wanted)
        assert abs(float((x @ x)[0, 0]) - 2 / 9) > 1e-5
    assert state() == before


@pytest.mark.skipif(not CURRENT, reason="this PyTorch has only the older switch")
def test_a_switch_that_followed_its_parent_still_does():
    SWITCHES["everything"]()
    rdr.fit(effect(), fixed())
    BACKENDS.fp32_precision = "ieee"
    assert BACKENDS.cuda.matmul.fp32_precision == "ieee"


def test_inside_autocast(wanted):
    with torch.autocast("cpu"):
        np.testing.assert_array_equal(figures(), wanted)
        assert torch.is_autocast_enabled("cpu")


def test_fits_in_several_threads_and_a_failure_leave_the_switches_as_they_were():
    SWITCHES["high"]()
    before = state()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda rows: rdr.fit(effect(frame(rows)), fixed()), [300, 90, 600] * 2))
    with pytest.raises(rdr.InputError, match="penalty above"):
        rdr.fit(effect(), fixed(penalty=0, solver=rdr.ConjugateGradient()))
    assert state() == before

"""Run a fit, or one of Pyro's algorithms, and leave the caller's global state as it was."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import pyro
import scipy.linalg  # noqa: F401  (loads its BLAS, so that the controller finds it)
import torch
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# For each fit in progress, the BLAS limit and torch's thread count from before the first of them.
_running: list[tuple[Any, int]] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _outside_inference_mode() -> AbstractContextManager[None]:
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS and torch to one thread. It nests, and is safe to enter from several threads.

    A fit is thousands of small operations, which threads only slow down. One thread also makes the
    sums, and so the model, the same in every process.
    """
    with _lock:
        own = torch.get_num_threads()
        _running.append(_running[0] if _running else (_blas().limit(limits=1), own))
        torch.set_num_threads(1)
    # Its tensors belong on the CPU and may need gradients, whatever the caller has set.
    is_elsewhere = torch.get_default_device().type != "cpu"
    try:
        with torch.device("cpu") if is_elsewhere else nullcontext(), _outside_inference_mode():
            yield
    finally:
        with _lock:
            limit, first = _running.pop()
            torch.set_num_threads(own if _running else first)
            if not _running:
                limit.restore_original_limits()


# Pyro's handlers, its parameter store and torch's generator each belong to the whole process.
_pyro_lock = threading.RLock()


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """An empty parameter store, a seeded generator, gradients on, and no outer handlers."""
    with (
        _pyro_lock,
        pyro.get_param_store().scope(),
        pyro.poutine.block(),
        torch.random.fork_rng(devices=[]),
        torch.enable_grad(),
    ):
        # torch.manual_seed would reseed every GPU too, and only the CPU's state is put back.
        torch.default_generator.manual_seed(seed % 2**63)
        yield

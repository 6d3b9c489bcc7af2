"""Run Pyro's own algorithms without touching the caller's Pyro or torch state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch

# Pyro's handlers, its parameter store and torch's generator each belong to the whole process.
_lock = threading.RLock()


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """An empty parameter store, a seeded generator, gradients on, and no outer handlers."""
    with (
        _lock,
        pyro.get_param_store().scope(),
        pyro.poutine.block(),
        torch.random.fork_rng(devices=[]),
        torch.enable_grad(),
    ):
        # torch.manual_seed would reseed every GPU too, and only the CPU's state is put back.
        torch.default_generator.manual_seed(seed % 2**63)
        yield

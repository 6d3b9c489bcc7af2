"""A guide's parameters, which live both in their module and in Pyro's store."""

import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor, nn


class Stored(nn.Module):
    """A module with these unconstrained parameters."""

    def __init__(self, values: Mapping[str, np.ndarray | float]) -> None:
        super().__init__()
        self.raw = nn.ParameterDict([(key, tensor(value)) for key, value in values.items()])
        self._names_in_store: dict[str, str] = {}

    def unconstrained(self, key: str) -> Tensor:
        """One of the parameters. A tensor that a user puts in Pyro's store replaces it."""
        name, store = self._names_in_store.get(key), pyro.get_param_store()
        if name is not None and name in store:
            stored = store[name].unconstrained()  # type: ignore[attr-defined]
            if stored is not self.raw[key]:
                self.raw[key].data = stored.data
            return stored
        return self.raw[key]

    def stored(self, name: str, key: str) -> Tensor:
        """Inside a guide: that parameter, under a name that is unique to this object."""
        if not self._names_in_store:
            # They are kept from then on: a vine and its pairs share latents, in different scopes.
            identity = uuid.uuid4().hex[:12]
            self._names_in_store = {own: f"{name}.{own}@{identity}" for own in self.raw}
        return pyro.param(self._names_in_store[key], self.unconstrained(key)).double()

    def __getstate__(self) -> dict[str, Any]:
        # A copy shares neither the original's tensors nor its entries in Pyro's parameter store.
        raw = nn.ParameterDict([(k, self.unconstrained(k).detach().clone()) for k in self.raw])
        return super().__getstate__() | {"_modules": {"raw": raw}, "_names_in_store": {}}


def tensor(values: np.ndarray | float) -> Tensor:
    # One layout gives one order of summation, so that a loaded model agrees to the last bit.
    with torch.inference_mode(False):
        return torch.from_numpy(np.array(values, dtype=float, order="C"))


def plain(values: Tensor) -> Tensor:
    """On the CPU, in float64, with no gradient."""
    return values.detach().to("cpu", torch.float64)

"""Fits on another device: on a GPU if there is one, and always on a stand-in with its rules."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import pyrocopula as pc
from pyrocopula.inference import engine

GPU = torch.device("cuda")
INDEXING = ("__getitem__", "__setitem__")


class StandIn(TorchFunctionMode):
    """Marks CPU tensors as lying on "cuda". As there, they mix with no others, nor with NumPy."""

    operations = moves = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        remote = [t for t in tensors if hasattr(t, "is_remote")]
        if function == torch.Tensor.device.__get__:
            return GPU if remote else function(*args)
        if remote and name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to NumPy")
        places = [kwargs.get("device"), *(args[1:] if name == "to" else ())]
        named = [torch.device(p) for p in places if isinstance(p, str | torch.device)]
        if name == "cpu" or named:
            is_remote = GPU in named
        elif name in ("to", "type_as") and len(tensors) > 1:
            is_remote = hasattr(tensors[1], "is_remote")
        else:
            is_remote = bool(remote)
            local = [t for t in tensors if t.ndim and not hasattr(t, "is_remote")]
            is_indexed = name in INDEXING and hasattr(args[0], "is_remote")
            if remote and any(t.is_floating_point() or not is_indexed for t in local):
                raise RuntimeError(f"{name} got tensors on two devices")
        if GPU in named:
            args = [a for a in args if not isinstance(a, str | torch.device)]
            kwargs.pop("device", None)
        result = function(*args, **kwargs) if args[1:] or kwargs or name != "to" else args[0]
        self.operations += is_remote
        self.moves += name == "cpu" and bool(remote)

        def placed(tensor):
            if hasattr(tensor, "is_remote") == is_remote:
                return tensor
            # A move makes a new tensor, and leaves its source where it was.
            tensor = tensor.clone() if any(tensor is t for t in tensors) else tensor
            if is_remote:
                tensor.is_remote = True
            return tensor

        return tree_map_only(torch.Tensor, placed, result)


def test_the_stand_in_has_a_gpus_rules():
    with StandIn():
        there = torch.ones(3).to("cuda").exp()
        assert there.device == GPU and there.cpu().numpy().shape == (3,)
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="NumPy"):
            there.numpy()


U, X = pc.simulate.mixture("gaussian+clayton_90", n=600)
COUNTS = stats.poisson(2).ppf(U)
CASES = {
    "search": (U, X, {}),
    "groups": (U, X, {"groups": np.arange(600) % 12, "max_elements": 1}),
    "autograd": (U, X, {"mixture": "bb1+independence"}),
    "terms": (U, pd.DataFrame({"x": X, "z": X**2 % 0.1}), {"terms": "x + z", "mixture": "frank"}),
    "counts": (
        stats.poisson(2).cdf(COUNTS),
        X,
        {"lower": stats.poisson(2).cdf(COUNTS - 1), "families": ["gaussian", "student"]},
    ),
    "rounded": (np.ceil(U * 200) / 200, X, {"lower": np.floor(U * 200) / 200, "max_elements": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_rows_stay_on_their_device_and_give_the_same_model(case):
    u, x, options = CASES[case]
    with StandIn() as device:
        there = pc.fit_pair(u, x, device="cuda", **options)
    assert device.operations > 100
    pd.testing.assert_frame_equal(there.summary(), pc.fit_pair(u, x, **options).summary())


def test_a_table_is_fitted_on_the_device_and_no_step_leaves_it(monkeypatch):
    data = pd.DataFrame({"x": X, "a": 3 * X + U[:, 0], "b": stats.poisson(1 + 3 * X).ppf(U[:, 1])})
    step, likelihoods = engine.step, set()

    def watched(design, batch, state, *rest):
        before, after = device.moves, step(design, batch, state, *rest)
        assert device.moves == before
        assert {tensor.device for tensor in tree_leaves(after)} == {GPU}
        likelihoods.add(type(batch[0].likelihood).__name__)
        return after

    with monkeypatch.context() as patch, StandIn() as device:
        patch.setattr(engine, "step", watched)
        there = pc.fit(data, "x", device="cuda", max_elements=1)
    assert likelihoods == {"LocationScale", "MixtureLikelihood"} and device.moves
    here = pc.fit(data, "x", max_elements=1)
    np.testing.assert_allclose(there.log_prob(data), here.log_prob(data), atol=1e-5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("case", CASES)
def test_a_gpu_gives_about_the_same_model(case):
    u, x, options = CASES[case]
    there, here = (pc.fit_pair(u, x, device=device, **options) for device in ("cuda", "cpu"))
    assert there.summary()["waic"][0] == pytest.approx(here.summary()["waic"][0], abs=0.005)

"""z = Φ⁻¹(F(y)) for any torch or Pyro distribution of one number, and its inverse.

Scores keep both tails, where F itself would round to 1. They are differentiable in y and in the
parameters, also for the Student-t, gamma and beta, whose CDFs torch lacks or cannot differentiate.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from scipy import special
from torch import Tensor
from torch import distributions as td

from pyrocopula.distributions.numerics import (
    EPSILON,
    broadcast_shapes,
    log_normal_density,
    normal_cdf,
)

LARGEST_SCORE = 37.0
"""Past it a tail's probability underflows."""
_RELATIVE_STEP = 1e-5
_BISECTIONS = 64

Special = Callable[..., np.ndarray]


class Scored(NamedTuple):
    """Φ⁻¹(F(y−)), Φ⁻¹(F(y)) and log p(y), all NaN at a gap; and where y cannot occur."""

    lower: Tensor
    upper: Tensor
    log_prob: Tensor
    impossible: Tensor

    @classmethod
    def marked(
        cls, y: Tensor, lower: Tensor, upper: Tensor, log_prob: Tensor, impossible: Tensor
    ) -> "Scored":
        """With the gaps of y. An impossible value scores log `EPSILON`, and so favours no x."""
        if impossible.any():
            log_prob = torch.where(impossible, math.log(EPSILON), log_prob)
        if (gaps := y.isnan()).any():
            is_point = lower is upper
            lower, upper, log_prob = (
                torch.where(gaps, torch.nan, v) for v in (lower, upper, log_prob)
            )
            lower = upper if is_point else lower
        return cls(lower, upper, log_prob, impossible)


class ScoredDistribution(TorchDistribution):
    """A distribution of one number that is defined by its normal scores."""

    arg_constraints: dict[str, Any] = {}
    support = td.constraints.real

    def __init__(self, batch_shape: Sequence[int]) -> None:
        super().__init__(torch.Size(batch_shape), validate_args=False)

    def scored(self, y: Tensor) -> Scored:
        raise NotImplementedError

    def from_normal_score(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def log_prob(self, value: Tensor) -> Tensor:
        return self.scored(value).log_prob


def evaluate(margin: td.Distribution, y: Tensor) -> Scored:
    """Any margin at y, in which NaN is a gap. A complex y is censored: its real part is a limit,
    and the value lies at or past it, on the side of its imaginary part."""
    if y.is_complex():
        lower, upper, log_prob, impossible = evaluate(margin, y.real.contiguous())
        below, above = y.imag < 0, y.imag > 0
        tail = torch.where(below, upper, -lower).nan_to_num().clamp_min(-LARGEST_SCORE)
        ends = lower.masked_fill(below, -LARGEST_SCORE), upper.masked_fill(above, LARGEST_SCORE)
        log_prob = torch.special.log_ndtr(tail).where(below | above, log_prob)
        return Scored(*ends, log_prob, impossible & ~(below | above))
    if isinstance(margin, ScoredDistribution):
        return margin.scored(y)
    device, y = y.device, y.to(device_of(margin) or y.device)
    gaps = y.isnan()
    known = torch.where(gaps, _stand_in(margin, y), y) if gaps.any() else y
    log_prob, upper = margin.log_prob(known), normal_score(margin, known)
    lower = normal_score(margin, known - 1) if is_discrete(margin) else upper
    scored = Scored.marked(y, lower, upper, log_prob, torch.zeros_like(gaps))
    return Scored(*(part.to(device) for part in scored))


def _stand_in(margin: td.Distribution, like: Tensor) -> Tensor:
    """A possible value to hold a gap's place. A count's median would take a search."""
    zero = like.new_zeros(())
    return zero if margin.support is td.constraints.nonnegative_integer else quantile(margin, zero)


def device_of(margin: td.Distribution) -> torch.device | None:
    """That of its parameters; None if they are single numbers on the CPU, which suit any."""
    for part in () if isinstance(margin, ScoredDistribution) else vars(margin).values():
        if isinstance(part, Tensor) and (part.dim() or part.device.type != "cpu"):
            return part.device
        if isinstance(part, td.Distribution) and (device := device_of(part)):
            return device
    return None


class _Tails(NamedTuple):
    """F, 1 − F and their inverses, each a function of `(*shapes, x)`."""

    below: Special
    above: Special
    below_inverse: Special | None = None
    above_inverse: Special | None = None

    def score(self, *arguments: np.ndarray) -> np.ndarray:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, arguments))
        z = special.ndtri(self.below(*arrays))
        far = z > 3
        z[far] = -special.ndtri(self.above(*(a[far] for a in arrays)))
        return z.clip(-LARGEST_SCORE, LARGEST_SCORE).reshape(np.broadcast(*arguments).shape)

    def value(self, z: Tensor, *shapes: Tensor) -> Tensor:
        assert self.below_inverse and self.above_inverse
        *arrays, p = map(_numpy, (*shapes, normal_cdf(-z.abs())))
        low, high = self.below_inverse(*arrays, p), self.above_inverse(*arrays, p)
        return z.new_tensor(np.where(_numpy(z) < 0, low, high))


_STUDENT = _Tails(
    special.stdtr,
    lambda df, t: special.stdtr(df, -t),
    special.stdtrit,
    lambda df, p: -special.stdtrit(df, p),
)
_GAMMA = _Tails(special.gammainc, special.gammaincc, special.gammaincinv, special.gammainccinv)
_BETA = _Tails(special.betainc, special.betaincc, special.betaincinv, special.betainccinv)
_POISSON = _Tails(lambda rate, k: special.pdtr(k, rate), lambda rate, k: special.pdtrc(k, rate))
_NEGATIVE_BINOMIAL = _Tails(
    lambda count, odds, k: special.betainc(count, k + 1, 1 / (1 + odds)),
    lambda count, odds, k: special.betainc(k + 1, count, odds / (1 + odds)),
)


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


class _Score(torch.autograd.Function):
    """`_Tails.score`, with central differences for the gradient of its positive shapes."""

    @staticmethod
    def forward(context: Any, tails: _Tails, x: Tensor, *shapes: Tensor) -> Tensor:
        context.tails = tails
        context.save_for_backward(*shapes, x)
        return x.new_tensor(tails.score(*map(_numpy, (*shapes, x))))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        arrays = list(map(_numpy, context.saved_tensors))

        def of_shape(k: int) -> Tensor:
            step = _RELATIVE_STEP * arrays[k]
            up, down = (
                context.tails.score(*arrays[:k], arrays[k] + s, *arrays[k + 1 :])
                for s in (step, -step)
            )
            return gradient * gradient.new_tensor((up - down) / (2 * step))

        needed = context.needs_input_grad[2:]
        return None, None, *(of_shape(k) if need else None for k, need in enumerate(needed))


def _special_score(
    tails: _Tails, standard: Callable[..., td.Distribution], x: Tensor, *shapes: Tensor
) -> Tensor:
    z = _Score.apply(tails, x.detach(), *shapes)
    if not x.requires_grad:
        return z
    with torch.no_grad():
        log_density = standard(*(s.double() for s in shapes), validate_args=False).log_prob(x)
        slope = (log_density - log_normal_density(z)).exp()
        slope = torch.where(z.abs() < LARGEST_SCORE, slope, 0.0)
    return z + slope * (x - x.detach())


def is_discrete(margin: td.Distribution) -> bool:
    return bool(margin.support is not None and margin.support.is_discrete)


def normal_score(margin: td.Distribution, y: Tensor) -> Tensor:
    """Φ⁻¹(P(Y ≤ y)), for y in float64. A discrete margin takes whole numbers from −1."""
    match margin:
        case ScoredDistribution():
            return margin.scored(y).upper
        case td.Normal(loc=loc, scale=scale):
            return (y - loc) / scale
        case td.StudentT(df=df, loc=loc, scale=scale):
            return _special_score(_STUDENT, td.StudentT, (y - loc) / scale, df)
        case td.Gamma(concentration=shape, rate=rate):
            return _special_score(_GAMMA, partial(td.Gamma, rate=1.0), y * rate, shape)
        case td.Beta(concentration1=first, concentration0=second):
            return _special_score(_BETA, td.Beta, y, first, second)
        case td.TransformedDistribution(base_dist=base, transforms=transforms):
            for transform in transforms[::-1]:
                y = transform.inv(y)
            return math.prod(t.sign for t in transforms) * normal_score(base, y)
    if is_discrete(margin):
        return torch.where(y < 0, -LARGEST_SCORE, _count_score(margin, y.clamp_min(0)))
    try:
        return _of_probability(margin.cdf(y))
    except NotImplementedError:
        return _integrated_score(margin, y)


def _of_probability(p: Tensor) -> Tensor:
    return torch.special.ndtri(p.clamp(1e-300, 1 - 2**-53))


def _count_score(margin: td.Distribution, k: Tensor) -> Tensor:
    match margin:
        case td.Poisson(rate=rate):
            return _Score.apply(_POISSON, k, rate)
        case td.NegativeBinomial(total_count=count, logits=logits):
            return _Score.apply(_NEGATIVE_BINOMIAL, k, count, logits.double().exp())
    top = torch.as_tensor(getattr(margin.support, "upper_bound", math.inf)).to(k)
    top = top.new_ones(()) if margin.support is td.constraints.boolean else top
    total = k.new_zeros(broadcast_shapes(k.shape, margin.batch_shape))
    for value in range(int(torch.minimum(k.nan_to_num(), top).max()) + 1):
        mass = margin.log_prob(top.clamp_max(value)).exp()
        total = total + torch.where((value <= k) & (value <= top), mass, 0.0)
    return torch.where(k >= top, LARGEST_SCORE, _of_probability(total))


def _integrated_score(margin: td.Distribution, y: Tensor) -> Tensor:
    """For a density with one mode and no CDF: integrate downhill from y, by the exp-sinh rule."""
    onto = td.biject_to(margin.support)
    y = y.expand(broadcast_shapes(y.shape, margin.batch_shape))
    steps = torch.linspace(-3.5, 3.5, 225).to(y).reshape(-1, *[1] * y.dim())
    reach = (0.5 * math.pi * steps.sinh()).exp()
    log_weight = (reach * steps.cosh() * (0.5 * math.pi * 7 / 224)).log()
    limit = math.inf if margin.support is td.constraints.real else 300.0

    def log_density(t: Tensor) -> Tensor:
        t = t.clamp(-limit, limit)
        return (margin.log_prob(onto(t)) + onto.log_abs_det_jacobian(t, onto(t))).nan_to_num(-1e4)

    start = onto.inv(y)
    with torch.no_grad():
        downhill = torch.where(log_density(start + 1e-6) < log_density(start - 1e-6), 1.0, -1.0)
    tail = (log_density(start + downhill * reach) + log_weight).logsumexp(0).exp()
    return -downhill * _of_probability(tail)


@torch.no_grad()
def quantile(margin: td.Distribution, z: Tensor) -> Tensor:
    """The least y whose normal score is at least z."""
    if isinstance(margin, ScoredDistribution):
        return margin.from_normal_score(z)
    if (device := device_of(margin)) and device != z.device:
        return quantile(margin, z.to(device)).to(z.device)
    match margin:
        case td.Normal(loc=loc, scale=scale):
            return loc + scale * z
        case td.StudentT(df=df, loc=loc, scale=scale):
            return loc + scale * _STUDENT.value(z, df)
        case td.Gamma(concentration=shape, rate=rate):
            return (_GAMMA.value(z, shape) / rate).clamp_min(1e-300)
        case td.Beta(concentration1=first, concentration0=second):
            return _BETA.value(z, first, second).clamp(1e-300, 1 - 2**-53)
        case td.TransformedDistribution(base_dist=base, transforms=transforms):
            y = quantile(base, math.prod(t.sign for t in transforms) * z)
            for transform in transforms:
                y = transform(y)
            return y
    z = z.expand(broadcast_shapes(z.shape, margin.batch_shape))
    if is_discrete(margin):
        return _least_count(margin, z)
    try:
        return margin.icdf(normal_cdf(z))
    except NotImplementedError:
        return _bisected(margin, z)


def _least_count(margin: td.Distribution, z: Tensor) -> Tensor:
    low, high = torch.full_like(z, -1), torch.zeros_like(z)
    while (short := (normal_score(margin, high) < z.clamp_max(7.9)) & (high < 2**52)).any():
        low, high = torch.where(short, high, low), torch.where(short, 2 * high + 1, high)
    while (high - low > 1).any():
        middle = ((low + high) / 2).ceil()
        short = normal_score(margin, middle) < z
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return high


def _bisected(margin: td.Distribution, z: Tensor) -> Tensor:
    onto = td.biject_to(margin.support)
    reach = 40.0 if margin.support is td.constraints.real else 6.0
    low, high = torch.full_like(z, -reach), torch.full_like(z, reach)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = normal_score(margin, onto(middle.sinh())) < z
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return onto(high.sinh())

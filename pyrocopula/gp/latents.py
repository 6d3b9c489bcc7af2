"""The latents of one likelihood: a copula mixture's, or a margin's."""

from collections.abc import Iterator, Sequence

from torch import Tensor, nn

from pyrocopula.covariates import Basis
from pyrocopula.gp.latent import Latent
from pyrocopula.gp.posterior import GuidePosterior, Posterior


class LatentSet(nn.Module):
    """Named latents on one grid. `scope` comes before the name of each of their Pyro sites."""

    def __init__(self, basis: Basis, names: Sequence[str], latents: Sequence[Latent]) -> None:
        super().__init__()
        if len(names) != len(latents):
            raise ValueError(f"{len(latents)} latents are given for {list(names)}")
        self.basis, self.names, self.latents = basis, list(names), list(latents)
        for number, latent in enumerate(latents):
            self.add_module(str(number), latent)

    def items(self) -> Iterator[tuple[str, Latent]]:
        return zip(self.names, self.latents, strict=True)

    @property
    def posterior(self) -> Posterior:
        return GuidePosterior(self.latents)

    def model(self, scope: str) -> list[Tensor]:
        """Sample the latents, and return them on the grid."""
        grids = [latent.model(scope + name) for name, latent in self.items()]
        # Under a plate of particles, Pyro leaves an axis of length 1 for the rows.
        return [grid.squeeze(-2) if grid.dim() > 1 else grid for grid in grids]

    def guide(self, scope: str) -> None:
        for name, latent in self.items():
            latent.guide(scope + name)

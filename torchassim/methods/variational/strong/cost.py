"""The strong-constraint cost of a vorticity and a pseudo-image, and the control that it has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassim.dynamics.pseudo_image import PseudoImageModel
from torchassim.fields.biot_savart import state_variance, velocity_of
from torchassim.observations.base import Quadratic
from torchassim.observations.pseudo_image import Snapshots
from torchassim.priors.base import Energy, Gaussian


@dataclass(frozen=True)
class StrongConstraintCost:
    """Herlin et al.'s (18), with priors on both parts of the state in place of the first frame."""

    model: PseudoImageModel
    times: Sequence[float]
    data: Snapshots
    prior: Energy
    background: Gaussian
    image_background: Gaussian
    others: Sequence[Quadratic] = ()
    """Of the other observations, as costs of the velocities at the frames."""

    def terms(self, state: Tensor, image_hat: Tensor) -> dict[str, Tensor]:
        copies, (states, images) = self.model.box.copies, self.rollout(state, image_hat)
        others = (term.cost(velocity_of(states, self.model.grid)) for term in self.others)
        return {
            "data": sum(others, start=self.data.cost(images)),
            "prior": self.prior.energy(state[None], self.background).sum() / copies,
            "image_prior": self.image_background.energy(image_hat[None]) / copies,
        }

    def rollout(self, state: Tensor, image_hat: Tensor) -> tuple[Tensor, Tensor]:
        image = self.model.box.restrict(self.model.cells.to_physical(image_hat))
        return self.model.rollout(state, image, self.times)


class StrongControl:
    """White fields on the domain, scaled so that the cost is close to |z|²/2 about a start."""

    def __init__(
        self, cost: StrongConstraintCost, state: Tensor, image_hat: Tensor, information: float
    ) -> None:
        """`information` is the data's precision of a velocity component per unit area.

        An infinite one holds the flow as it is.
        """
        self._cost, self._state, self._image_hat = cost, state, image_hat
        grid, cells, box = cost.model.grid, cost.model.cells, cost.model.box
        seen = information * grid.area / state_variance(torch.ones_like(grid.k2), grid)
        self._spread = (cost.background.variance > 0) * (seen + cost.background.precision).rsqrt()
        of_frames = cells.area * cost.data.depth / cost.data.noise
        precision = of_frames + cost.image_background.precision[0]
        self._image_spread = (math.prod(cells.shape) / precision).sqrt()
        self._shapes = [box.domain(grid).shape, box.domain(cells).shape, (2, 1, 1)]

    def origin(self) -> Tensor:
        return self._spread.new_zeros(sum(map(math.prod, self._shapes)))

    def fields(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """Return the state, and the coefficients of the image."""
        model, grid = self._cost.model, self._cost.model.grid
        parts = control.split([math.prod(shape) for shape in self._shapes])
        eddies, image, drift = map(torch.reshape, parts, self._shapes)
        eddies_hat = grid.to_spectral(model.box.extend(eddies, -1))
        white = torch.where(grid.k2 > 0, math.prod(grid.shape) ** 0.5 * eddies_hat, drift + 0j)
        image_hat = model.cells.to_spectral(model.box.extend(image))
        return self._state + self._spread * white, self._image_hat + self._image_spread * image_hat

    def cost(self, control: Tensor) -> Tensor:
        return torch.stack(list(self._cost.terms(*self.fields(control)).values())).sum()

"""How a flow goes on after its last record: by the model that best retraces the latest ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.base import Dynamics
from torchassim.dynamics.models import Model, UserModel, candidate_models
from torchassim.dynamics.translation import Translation
from torchassim.errors import InputError
from torchassim.fields.biot_savart import state_of, state_variance, velocity_of
from torchassim.fields.canvas import Canvas
from torchassim.fields.gradients import all_finite
from torchassim.fields.kinematics import kinematics_of_velocity
from torchassim.fields.kriging import kriged
from torchassim.fields.random import centred_fields, matern
from torchassim.fields.resize import resize
from torchassim.fields.rings import isotropic, power_within
from torchassim.fields.warp import sample
from torchassim.nowcast.semi_lagrangian import FrameWithVelocity, Sweeping

ADVECTION = "advection"
_SWEEPING_WIDTHS = (32.0, 8.0)  # Pixels. Set on simulated isotropic and wall-bounded turbulence.
# The other constants are heuristics.
_MARGIN, _SPACING = 32, 3.0  # Pixels.
_DISSIPATION = 0.02  # The share of the shortest wave that the default viscosity takes in a step.
_HINDCAST = 3  # Intervals between frames that the models are tried on.
_CLEAR_WIN = 0.9  # A model must leave under this share of the squared error of each simpler one.
_ERROR_LENGTH, _ERROR_SLOPE = 6.0, 3.0  # Pixels, and an exponent: the last record's error spectrum.


class Domain:
    """The periodic box in which a model runs. `fluid` (y, x) is false under a mask."""

    def __init__(self, velocity: Tensor, fluid: Tensor) -> None:
        self.canvas = Canvas.around(velocity, _MARGIN)
        self.grid = self.canvas.pixels.with_spacing(_SPACING)
        self.inside = (self.on_grid(fluid) > 0.99).to(self.grid.dtype)

    def on_grid(self, values: Tensor) -> Tensor:
        return resize(self.canvas.embed(values.to(self.grid.dtype), margin=0), self.grid.shape)

    def states_of(self, velocity: Tensor) -> Tensor:
        """Return smooth states that have these velocities (n, 2, y, x) in the frame."""
        canvas, grid = self.canvas, self.grid
        derivatives = kinematics_of_velocity(velocity)[:, 2:].square()
        shares = (self.on_grid(derivatives) * self.inside).sum((0, 2, 3)) + 1e-20
        pixels_hat = canvas.pixels.to_spectral(canvas.extend(velocity))
        known = grid.to_physical(canvas.pixels.resample(pixels_hat, grid))
        return kriged(known, self.inside, shares / shares.sum(), grid)

    def velocity_of(self, states: Tensor) -> Tensor:
        return self.canvas.crop(velocity_of(states, self.grid, self.canvas.pixels))

    def dynamics(self, model: Model, diverges: bool = True) -> Dynamics:
        """Check a model, and put it on the grid."""
        model.check(self.grid, adjoint=False)
        return model.on(self.grid, diverges=diverges, viscosity=_DISSIPATION / self.grid.k_max**2)


@dataclass(frozen=True)
class Candidates:
    """What a forecast may choose from."""

    models: Sequence[Model] = tuple(candidate_models(None))
    """With the simplest first. With none, the flow carries itself along: that is `ADVECTION`."""
    diverges: bool = True
    """False keeps a user's model free of divergence, as a fit does that finds none."""

    def on(self, domain: Domain, mean_flow: Tensor) -> list[tuple[str, Dynamics]]:
        """Return their names and dynamics. Where there is a choice, translation comes second."""
        found = [
            (model.name, domain.dynamics(model, self.diverges or not isinstance(model, UserModel)))
            for model in self.models
        ]
        if len(found) > 1:
            found.insert(1, ("translation", Translation(domain.grid, tuple(mean_flow.tolist()))))
        return found or [(ADVECTION, Sweeping(domain.grid, width)) for width in _SWEEPING_WIDTHS]


def fitted_divergence(settings: Mapping[str, Any]) -> bool:
    """Return whether the settings that a method chose leave its flow any divergence."""
    spectrum = settings.get("divergent")
    return not (isinstance(spectrum, Mapping) and spectrum.get("rms") == 0)


class Evolution:
    """Takes at least two frames, with velocities and times in steps, as the models have them."""

    dynamics: Dynamics
    name: str

    def __init__(
        self, samples: Sequence[FrameWithVelocity], fluid: Tensor, candidates: Candidates
    ) -> None:
        first, last = samples[-1 - _HINDCAST :][0], samples[-1]
        self._last, self._domain = last.velocity, Domain(last.image, fluid)
        domain, grid = self._domain, self._domain.grid
        start, self._state = domain.states_of(torch.stack([first.velocity, last.velocity]))
        seen = domain.inside * domain.on_grid(~last.image.isnan())
        self._seen = seen = seen if seen.any() else domain.inside
        mean_flow = (velocity_of(self._state, grid) * seen).sum((1, 2)) / seen.sum().clamp_min(1e-9)
        self._span, least = last.time - first.time, None
        for name, dynamics in candidates.on(domain, mean_flow):
            miss = self._state - dynamics.advance(start, self._span)
            square = float((seen * velocity_of(miss, grid).square()).sum())
            if least is None or square < _CLEAR_WIN * least:
                self.name, self.dynamics, self._miss, least = name, dynamics, miss, square

    def velocities(self) -> Iterator[Tensor]:
        """Yield the velocity (1, 2, y, x) now, and after each further step."""
        return self._run(self._state[None], repeat(0))

    def members(self, std: Tensor, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """The same for an ensemble, which starts with the error bars `std` (2, y, x).

        Each step adds a random model error, with the spectrum of what the hindcast missed.
        """
        canvas, grid = self._domain.canvas, self._domain.grid
        shape = matern(grid.k2, _ERROR_LENGTH, _ERROR_SLOPE, grid.area) * grid.resolved
        variance = state_variance(torch.stack([shape, 0 * shape]), grid)
        unit = velocity_of(centred_fields(variance, grid, generator, count), grid)
        errors = unit / unit.var(0).mean().sqrt() * resize(canvas.extend(std[None]), grid.shape)
        missed = isotropic(power_within(self._seen, self._miss, grid), grid) * grid.resolved
        missed[:, 0, 0] = missed[:, 0, 1].sum() / grid.k2[0, 1]  # As much as the longest waves.
        forcing = (centred_fields(v, grid, generator, count) for v in repeat(missed / self._span))
        return self._run(self._state + state_of(errors, grid) * grid.resolved, forcing)

    def _run(self, states: Tensor, forcing: Iterator[Tensor | int]) -> Iterator[Tensor]:
        """Detail that is too fine for the grid stays as in the last record, unless it is swept."""
        domain, dynamics = self._domain, self.dynamics
        detail = swept = self._last - domain.velocity_of(self._state[None])
        while True:
            yield self._last + domain.velocity_of(states - self._state) + (swept - detail)
            if isinstance(dynamics, Sweeping):
                back = dynamics.departures(states.mean(0, keepdim=True), 1.0, domain.canvas.pixels)
                swept = sample(swept, domain.canvas.crop(back), "bicubic")
            states = dynamics.advance(states, 1.0) + next(forcing)
            if not all_finite(states):
                raise InputError(f"dynamics: the model {self.name} makes the forecast blow up.")

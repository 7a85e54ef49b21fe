"""The three forms of a prior, checked, and turned into what a method needs of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchassim.dynamics.tendency import class_path
from torchassim.errors import InputError, require
from torchassim.fields.biot_savart import state_of
from torchassim.fields.grid import SpectralGrid
from torchassim.priors.base import Energy, Gaussian, Prior
from torchassim.priors.matern import Spectra, Spectrum, first_guess
from torchassim.priors.spectral import SpectralPrior

_FORMS = {
    "energy": "energy(state, fitted)",
    "score": "score(velocity, fitted)",
    "denoise": "denoise(noisy, noise, fitted)",
}


def form_of(prior: Any) -> str:
    """Return the first of its methods that makes it a prior, or refuse it."""
    forms = [form for form in _FORMS if callable(getattr(prior, form, None))]
    expected = f"an object with one of the methods {', '.join(_FORMS.values())}"
    require(bool(forms) and not isinstance(prior, type), "prior", class_path(prior), expected)
    return forms[0]


def energy_near(prior: Prior, states: Tensor, fitted: Gaussian) -> Energy:
    """Return the energy to minimise from these states. Under a denoiser, it is the Gaussian's."""
    form = form_of(prior)
    if form == "denoise" or isinstance(prior, SpectralPrior):
        return SpectralPrior()
    # A line search backs off from NaN, so only here can a prior that always gives it be caught.
    score = _score(prior, states, fitted)
    return prior if isinstance(prior, Energy) else _Integrated(prior, states, score)


def correction(prior: Any, noisy: Tensor, noise: float, fitted: Gaussian) -> Tensor:
    """Return the states by which a denoiser's answer differs from the Gaussian's."""
    answer = _ready(prior, noisy).denoise(noisy.clone(), noise, fitted)
    _check(prior, "denoise", answer, noisy.shape)
    missed = answer.detach().to(noisy) - fitted.denoise(noisy, noise)
    # It may find finer waves than the Gaussian has, but no divergence where that has none.
    has_part = (fitted.variance * (fitted.grid.k2 > 0)).sum((1, 2), keepdim=True) > 0
    return state_of(missed, fitted.grid) * has_part


def try_denoiser(prior: Prior, device: torch.device) -> None:
    """Refuse a faulty one now. A fit would call it only at its end."""
    if form_of(prior) == "denoise":
        grid = SpectralGrid((64, 64), (256, 256), device)
        fitted = Spectra(*[first_guess(Spectrum(), 1.0)] * 4).gaussians(grid)[0]
        generator = torch.Generator(device).manual_seed(0)
        with torch.no_grad():
            noisy = torch.randn(1, 2, *grid.shape, generator=generator, device=device)
            correction(prior, noisy, 1.0, fitted)


def shift_of_draws(
    prior: Prior,
    states: Tensor,
    variance: Tensor,
    noise: float,
    fitted: Gaussian,
    generator: torch.Generator,
) -> Tensor:
    """Return how draws of this variance about some states shift, when weighted by prior / Gaussian.

    To first order, that is the variance times the slope of the log of the ratio: one step of
    Langevin's equation. A denoiser gives the slope after a blur by `noise`, by Tweedie's formula.
    """
    if form_of(prior) == "denoise":
        velocity = fitted.velocity(states)
        white = torch.randn(velocity.shape, generator=generator, device=velocity.device)
        missed = correction(prior, velocity + noise * white, noise, fitted)
        return missed * variance / (variance + fitted.white(noise))
    slope = state_of(_score(prior, states, fitted), fitted.grid) / fitted.white(1.0)
    return variance * (slope + fitted.precision * states)


@dataclass(frozen=True)
class _Integrated:
    """An energy for a score. Its gradient is exact, and its value is the trapezoidal rule."""

    prior: Prior
    start: Tensor
    first_score: Tensor

    def energy(self, state: Tensor, fitted: Gaussian) -> Tensor:
        velocity = fitted.velocity(state)
        given: Any = self.prior
        score = given.score(here := velocity.detach(), fitted).detach()
        value = (score + self.first_score) * (here - fitted.velocity(self.start)) / 2
        start = fitted.energy(self.start)  # So that the cost can be compared between hypotheses.
        return start - (value + score * (velocity - here)).sum((-3, -2, -1))


def _score(prior: Any, states: Tensor, fitted: Gaussian) -> Tensor:
    """Return the gradient of the log density with respect to the velocities (n, 2, y, x)."""
    velocity, prior = fitted.velocity(states).detach(), _ready(prior, states)
    if form_of(prior) == "score":
        _check(prior, "score", score := prior.score(velocity.clone(), fitted), velocity.shape)
        return torch.as_tensor(score).detach()
    with torch.inference_mode(False), torch.enable_grad():
        velocity = velocity.clone().requires_grad_()
        energy = prior.energy(state_of(velocity, fitted.grid), fitted)
        _check(prior, "energy", energy, states.shape[:1], torch.Size())
        if not energy.requires_grad:
            return torch.zeros_like(velocity)
        (slope,) = torch.autograd.grad(energy.sum(), velocity, materialize_grads=True)
    _check(prior, "the gradient of energy", slope, velocity.shape)
    return -slope


def _ready(prior: Any, like: Tensor) -> Any:
    return prior.to(like.device).eval() if isinstance(prior, nn.Module) else prior


def _check(prior: Any, what: str, answer: Any, *shapes: torch.Size) -> None:
    if not isinstance(answer, Tensor) or answer.is_complex():
        kind = "a complex tensor" if isinstance(answer, Tensor) else type(answer).__name__
        fault = f"is {kind}, where a real tensor is due"
    elif answer.shape not in shapes:
        fault = f"has the shape {tuple(answer.shape)}, where {tuple(shapes[0])} is due"
    elif not answer.isfinite().all():
        fault = "has NaN or infinite values. Note that a fit starts from a flow at rest"
    else:
        return
    raise InputError(f"prior: {what} of {class_path(prior)} {fault}.")

"""Importance weights, kept as logarithms: tempering, effective sample size and resampling."""

import torch
from torch import Tensor

_CANDIDATES = 400  # Exponents that are tried. Over 12 decades, they lie 7% apart.


def effective_size(log_weights: Tensor) -> Tensor:
    """Return 1/Σw² of log-weights (..., members), which need not be normalised."""
    return (-(2 * log_weights.log_softmax(-1)).logsumexp(-1)).exp()


def tempering(log_likelihood: Tensor, share: float, most: float = 1.0) -> float:
    """Return the likelihood's largest exponent, up to `most`, that keeps this share of the size."""
    candidates = torch.logspace(-12, 0, _CANDIDATES, device=log_likelihood.device)
    exponents = most * candidates.to(log_likelihood)
    sizes = effective_size(exponents[:, None] * log_likelihood)
    return float((exponents * (sizes >= share * len(log_likelihood))).max())


def systematic_resample(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    """Return as many indices as there are weights. Index i comes N wᵢ times, rounded either way."""
    count, edges = len(log_weights), log_weights.softmax(0).cumsum(0)
    offset = torch.rand((), generator=generator, device=edges.device, dtype=edges.dtype)
    points = (offset + torch.arange(count, device=edges.device)) / count
    return torch.searchsorted(edges, points * edges[-1], right=True).clamp_max(count - 1)


def separation(parents: Tensor) -> Tensor:
    """Return a matrix that resamples anomalies, and moves the copies of each parent apart.

    Copies that the forcing is too weak to part would leave ever fewer distinct members. Each extra
    copy takes the place of a dropped member, whose anomaly is added to one twin and taken from the
    other. That is a rotation, so the spread and the rank of the ensemble stay.
    """
    chosen, mixing = parents.tolist(), torch.eye(len(parents), device=parents.device)
    extra = [parent for parent, last in zip(chosen[1:], chosen, strict=False) if parent == last]
    dropped = sorted(set(range(len(chosen))) - set(chosen))
    turn = mixing.new_tensor([[1.0, -1.0], [1.0, 1.0]]) / 2**0.5
    for pair in map(list, zip(extra, dropped, strict=True)):
        mixing[pair] = turn @ mixing[pair]
    return mixing

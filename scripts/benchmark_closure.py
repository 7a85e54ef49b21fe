#!/usr/bin/env python3
"""Train a closure through the model, and forecast unseen turbulence on a coarse grid with it.

The truth is solved on cells of 2 pixels, and the coarse model has cells of 8. Its baselines are
that model alone, and with the constant eddy viscosity that does best on the test itself.
"""

import argparse
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torchassim
from torchassim.experiments.flows import Turbulence
from torchassim.fields.grid import SpectralGrid

SPACING, SPEED, VISCOSITY = 8.0, 1.5, 0.06
LEADS, TRAINED_LEAD = 16, 4


class Closure(nn.Module):
    """The convergence of a flux, so that it makes no vorticity."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        layers = [(1, width, 5), (width, width, 3), (width, 2, 3)]
        first, second, last = (
            nn.Conv2d(*sizes, padding="same", padding_mode="circular") for sizes in layers
        )
        nn.init.zeros_(last.weight)
        self.flux = nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)

    def forward(self, vorticity: Tensor, spacing: float) -> Tensor:
        size = vorticity.square().mean((2, 3), keepdim=True).add(1e-12).sqrt()
        along_x, along_y = (size**2 * self.flux(vorticity / size)).split(1, dim=1)
        return along_x.roll(1, -1) - along_x + along_y.roll(1, -2) - along_y


def coarse_runs(seeds: range, side: int, frames: int) -> Tensor:
    """Return (run, time, 2, y, x): the waves of the truth that the coarse grid holds."""
    pixels = SpectralGrid((side, side), (side, side))
    grid, runs = pixels.with_spacing(SPACING), []
    for seed in seeds:
        flow, fields = Turbulence(pixels, SPEED, torch.Generator().manual_seed(seed)), []
        for _ in range(frames):
            fields.append(pixels.resample(pixels.to_spectral(flow.velocity()), grid))
            flow.advance(1.0)
        runs.append(grid.to_physical(torch.stack(fields) * grid.resolved))
    return torch.stack(runs)


def squared_errors(truth: Tensor, viscosity: float, closure: Closure | None = None) -> Tensor:
    """Return the mean square at each lead, for forecasts from the first time of each run."""
    steps, model = truth.shape[1] - 1, {"viscosity": viscosity, "closure": closure}
    forecast = torchassim.rollout(truth[:, 0], steps, spacing=SPACING, **model)
    return (forecast - truth[:, 1:].transpose(0, 1)).square().sum(2).mean((1, 2, 3))


def trained(runs: Tensor, steps: int) -> Closure:
    torch.manual_seed(0)
    closure = Closure()
    optimiser = torch.optim.Adam(closure.parameters(), 5e-3)
    plan = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    pieces = runs.unfold(1, TRAINED_LEAD + 1, 1).movedim(-1, 2).flatten(0, 1)
    for _ in range(steps):
        optimiser.zero_grad()
        batch = pieces[torch.randint(len(pieces), (4,))]
        squared_errors(batch, VISCOSITY, closure).mean().log().backward()
        optimiser.step()
        plan.step()
    return closure


def compare(runs: int, side: int, steps: int) -> Iterator[tuple[str, Tensor]]:
    """Yield each model's RMS error at each lead, on a quarter as many other flows."""
    closure = trained(coarse_runs(range(runs), side, 2 * LEADS), steps).requires_grad_(False)
    unseen = coarse_runs(range(runs, runs + max(runs // 4, 1)), side, LEADS + 1)
    yield "no closure", squared_errors(unseen, VISCOSITY).sqrt()
    eddy = (squared_errors(unseen, VISCOSITY * 1.3**n) for n in range(12))
    yield "best eddy viscosity", min(eddy, key=lambda squares: squares[-1]).sqrt()
    yield "learned closure", squared_errors(unseen, VISCOSITY, closure).sqrt()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600, help="of training")
    print("| model | error at +1 | +4 | +16 |\n" + "| --- " * 4 + "|")
    for name, errors in compare(runs=24, side=192, steps=parser.parse_args().steps):
        print(f"| {name} | {errors[0]:.4f} | {errors[3]:.4f} | {errors[15]:.4f} |")


if __name__ == "__main__":
    main()

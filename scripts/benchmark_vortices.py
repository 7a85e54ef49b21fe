#!/usr/bin/env python3
"""Errors and CPU time of the vortex methods beside OpenPIV and DIS, on one thread, in one run.

The methods run with their defaults, and are told neither the number of vortices nor their places.
"""

import benchmark  # First, since it sets the number of threads.
import cases
import cv2
import peers
import torch
from benchmark_filters import row

import torchassim
from torchassim.diagnostics.scores import nearest_vortices
from torchassim.experiments.simulation import Simulation

METHODS = {"vortex_fit": torchassim.VortexFit(), "pf": torchassim.ParticleFilter()}
CASES = {
    "5 vortices": {"vortices": 5, "noise": 12},
    "5, noisier": {"vortices": 5, "noise": 30},
    "5, wilder": {"vortices": 5, "noise": 12, "random_walk": 0.6},
    "15 vortices": {"vortices": 15, "noise": 12},
}
FRAMES = 20


def rms(values: torch.Tensor) -> float:
    return float(values.square().mean().sqrt())


def compare(name: str, settings: dict[str, float]) -> None:
    simulation = Simulation(flow="vortices", height=256, width=256, frames=FRAMES, **settings)
    filmed = simulation.run(torch.Generator().manual_seed(1))
    case, true = (
        cases.against_truth(filmed.images, dict(enumerate(filmed.velocity))),
        filmed.vortices,
    )
    best = {peer: benchmark.best_of_peer(peer, case) for peer in peers.PEERS}
    for peer, (score, seconds) in best.items():
        row(name, peer, score, *[""] * 5, seconds / (FRAMES - 1), seconds / best["OpenPIV"][1])
    for label, method in METHODS.items():
        flow, seconds = benchmark.timed(lambda m=method: torchassim.assimilate(filmed.images, m))
        found = nearest_vortices(flow.vortices, true)
        row(
            name,
            label,
            case.score(flow.velocity),
            cases.rms(flow.velocity_std[1:-1]),
            len(flow.vortices["id"]) / FRAMES,
            rms(torch.hypot(found["x"] - true["x"], found["y"] - true["y"])),
            rms(torch.hypot(found["x_std"], found["y_std"])),
            100 * float((found["circulation"] / true["circulation"] - 1).abs().max()),
            seconds / (FRAMES - 1),
            seconds / best["OpenPIV"][1],
        )


def main() -> None:
    cv2.setNumThreads(1)
    scores = [
        "error",
        "spread",
        "rows per frame",
        "centres",
        "their spread",
        "worst circulation, %",
    ]
    row("case", "method", *scores, "CPU s per pair", "time, OpenPIV = 1")
    for name, settings in CASES.items():
        compare(name, settings)


if __name__ == "__main__":
    main()

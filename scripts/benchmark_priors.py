#!/usr/bin/env python3
"""prior=learned beside prior=spectral: error and CPU time, with each method's defaults."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any

import benchmark_trust
import cases
import torch
from benchmark import timed, warm_up

import torchassim


def part(name: str, frames: int, first: int = 0) -> cases.Case:
    images, truth = (whole[first : first + frames] for whole in benchmark_trust.turbulence(name))
    return cases.against_truth(images, dict(enumerate(truth)))


CASES: dict[str, Callable[[], cases.Case]] = {
    **{
        f"{name}, {frames} frames from {first}": partial(part, name, frames, first)
        for name, frames in (("particles_noisy", 2), ("dye_noisy", 6))
        for first in (0, 10, 20)
    },
    **{f"{name}, 2 frames": partial(part, name, 2) for name in ("particles", "dye")},
    **{name: cases.RECORDED[name] for name in (*cases.TRACERS, "fluid_dns")},
    **cases.SIMULATED,
    **{
        f"{name}, 2 frames": partial(cases.SIMULATED[name], frames=2)
        for name in ("shear_layer", "cylinder", "source")
    },
    "shear_layer, noise 30": partial(cases.SIMULATED["shear_layer"], noise=30),
    "shear_layer, noise 30, 2 frames": partial(cases.SIMULATED["shear_layer"], noise=30, frames=2),
    "shear_layer as dye": partial(cases.SIMULATED["shear_layer"], tracer="dye"),
}
METHODS = {
    "4dvar": torchassim.FourDVar(),
    "4dvar_motion": torchassim.FourDVarMotion(),
    "4dvar_pseudo_image": torchassim.FourDVarPseudoImage(),
    "wenkf": torchassim.WEnKF(),
}


def rows(names: list[str], method: Any, prior: torch.nn.Module) -> Iterator[tuple[Any, ...]]:
    yield "case", "spectral", "learned", "ratio", "weight", "time, spectral = 1"
    warm_up(replace(method, prior=prior))
    for name in names:
        case = CASES[name]()
        (old, usual), (new, seconds) = (
            timed(partial(torchassim.assimilate, case.frames(), each, device="cpu"))
            for each in (method, replace(method, prior=prior))
        )
        errors = case.score(old.velocity), case.score(new.velocity)
        weight = fmean(chosen.get("prior_weight", torch.nan) for chosen in new.settings)
        yield (
            name,
            *errors,
            f"{errors[1] / errors[0]:.2f}",
            f"{weight:.2f}",
            f"{seconds / usual:.1f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="those whose names start so; default: all")
    parser.add_argument("--method", choices=METHODS, default="4dvar")
    parser.add_argument("--weights", help="a prior.pt; default: those in the package")
    given = parser.parse_args()
    names = [name for name in CASES if name.startswith(tuple(given.cases or [""]))]
    prior = torchassim.LearnedPrior(given.weights)
    benchmark_trust.print_table(rows(names, METHODS[given.method], prior))


if __name__ == "__main__":
    main()

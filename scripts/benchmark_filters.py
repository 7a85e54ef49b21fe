#!/usr/bin/env python3
"""Error, error bars and CPU time of the methods that give error bars, on one thread.

peers     beside OpenPIV and DIS, on the recorded sequences
variants  what each part of the filter is worth, over three seeds, on the recorded turbulence
probes    noisy dye with and without probes at every frame
long      300 simulated frames, of which three are blank, over three seeds
"""

import argparse
import sys
from functools import partial
from itertools import product
from statistics import median

import benchmark  # First, since it sets the number of threads.
import cases
import cv2
import peers
import torch

import torchassim
from torchassim import EnKF, Probes, StochasticLucasKanade, WEnKF
from torchassim.experiments.simulation import Simulation
from torchassim.io.truth import read_truth

METHODS = {"slk": StochasticLucasKanade(), "wenkf": WEnKF()}
VARIANTS = {
    "wenkf": WEnKF(),
    "enkf": EnKF(),
    "levels=1": WEnKF(levels=1),
    "observation=slk": WEnKF(observation="slk"),
    "tempering=false": WEnKF(tempering=False),
    "inflation=false": WEnKF(inflation=False),
    "plain form": WEnKF(observation="slk", localisation=False, inflation=False, tempering=False),
}
SEEDS = range(3)
BLANK = range(150, 153)
STRETCHES = [range(10, 50), range(50, 100), range(100, 150), BLANK]
STRETCHES += [range(153, 154), range(154, 155), range(155, 156), range(157, 158)]
STRETCHES += [range(160, 200), range(200, 250), range(250, 300)]


def row(*cells: object) -> None:
    words = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(words)} |", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def listed(errors: list[float]) -> str:
    return ", ".join(f"{error:.3g}" for error in errors)


def beside_peers() -> None:
    heading("case", "method", "score", "spread", "CPU s per pair", "time, OpenPIV = 1")
    for name in (*cases.TRACERS, "channel", "hurricane"):
        case = cases.settled(name) if name in cases.TRACERS else cases.RECORDED[name]()
        rows = {peer: (*benchmark.best_of_peer(peer, case), "") for peer in peers.PEERS}
        for label, method in METHODS.items():
            run = partial(torchassim.assimilate, case.images, method, device="cpu")
            flow, seconds = benchmark.timed(run)
            late = flow.velocity_std[cases.SETTLED :]
            rows[label] = case.score(flow.velocity), seconds, cases.rms(late) if len(late) else ""
        for label, (score, seconds, spread) in rows.items():
            per_pair, ratio = seconds / (len(case.images) - 1), seconds / rows["OpenPIV"][1]
            row(name, label, score, spread, per_pair, ratio)


def variants() -> None:
    heading("case", "method", "error of each seed", "spread", "effective size", "exponent")
    for name in ("particles", "dye"):
        case = cases.settled(name)
        for label, method in VARIANTS.items():
            errors, spreads, figures = [], [], []
            for seed in SEEDS:
                flows = list(torchassim.track(case.images, method, device="cpu", seed=seed))
                errors.append(case.score(torch.cat([flow.velocity for flow in flows])))
                late = flows[cases.SETTLED :]
                spreads.append(cases.rms(torch.cat([flow.velocity_std for flow in late])))
                figures += [flow.settings[0] for flow in late]
            size, exponent = (
                float(median(entry[key] for entry in figures))
                for key in ("effective_sample_size", "weight_exponent")
            )
            row(name, label, listed(errors), median(spreads), size, exponent)


def with_probes() -> None:
    frames = torchassim.read(cases.DATA / "turbulence" / "dye_noisy", stop=12)
    known = read_truth(cases.DATA / "turbulence" / "truth.nc", frames)
    truth, count = torch.stack([known[time] for time in frames.times]), len(frames)
    generator, number = torch.Generator().manual_seed(5), 60
    x, y = torch.randint(8, min(frames.shape) - 8, (number, 2), generator=generator).T
    time, (u, v) = torch.arange(count).repeat_interleave(number), truth[..., y, x].unbind(1)
    probes = Probes(time, x.repeat(count), y.repeat(count), u.flatten(), v.flatten(), 0.01)
    heading("method", "probes", "error at the probes", "error", "spread", "CPU s per frame")
    for label, used in product(("4dvar", "wenkf"), (False, True)):
        run = partial(torchassim.assimilate, frames, benchmark.METHODS[label], device="cpu")
        flow, seconds = benchmark.timed(partial(run, observations=[probes] * used))
        error = flow.velocity - truth
        there = float(error[..., y, x].square().sum(1).mean().sqrt())
        scores = map(cases.rms, (error[1:-1], flow.velocity_std[1:-1]))
        row(label, number * used, there, *scores, seconds / count)


def long_run() -> None:
    heading("tracer", "frames", "error of each seed", "spread")
    for tracer in ("particles", "dye"):
        filmed = Simulation(tracer=tracer, frames=300).run(torch.Generator().manual_seed(1))
        filmed.images[BLANK] = 0
        run = partial(torchassim.assimilate, filmed.images, WEnKF(), device="cpu")
        flows = [run(seed=seed) for seed in SEEDS]
        for frames in STRETCHES:
            errors = [cases.rms(flow.velocity[frames] - filmed.velocity[frames]) for flow in flows]
            spread = median(cases.rms(flow.velocity_std[frames]) for flow in flows)
            row(tracer, f"{frames[0]} to {frames[-1]}", listed(errors), spread)


def main() -> None:
    parts = {"peers": beside_peers, "variants": variants, "probes": with_probes, "long": long_run}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    if part != "long" and not cases.DATA.is_dir():
        sys.exit("This part needs the recorded sequences. Set TORCHASSIM_DATA to their folder.")
    cv2.setNumThreads(1)
    parts[part]()


if __name__ == "__main__":
    main()

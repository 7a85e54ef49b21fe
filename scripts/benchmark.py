#!/usr/bin/env python3
"""Error and CPU time of torchassim beside OpenPIV and OpenCV's DIS, on one thread, in one run.

torchassim runs with its defaults. Each peer gets the best of three settings and of nine smoothings
in space and time, chosen on the score itself, which flatters it. Its time is that of one setting.
With device=cuda, torchassim runs on the GPU, and its time is that on the clock.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

try:
    import cases
    import cv2
    import peers
    import torch
    from scipy import ndimage

    import torchassim
except ModuleNotFoundError as error:
    sys.exit(f'The benchmark needs {error.name}. In the checkout, run: pip install -e ".[peers]"')

METHODS = {
    "4dvar": torchassim.FourDVar(),
    "4dvar_fast": torchassim.FourDVarFast(),
    "horn_schunck": torchassim.HornSchunck(),
    "4dvar_motion": torchassim.FourDVarMotion(),
    "4dvar_pseudo_image": torchassim.FourDVarPseudoImage(),
    "wenkf": torchassim.WEnKF(),
    "enkf": torchassim.EnKF(),
    "slk": torchassim.StochasticLucasKanade(),
    "pf": torchassim.ParticleFilter(),
    "vortex_fit": torchassim.VortexFit(),
}
USUAL = list(METHODS)[:5]


def timed(work: Callable[[], Any], device: str = "cpu") -> tuple[Any, float]:
    """The work must bring its result to the CPU, so that a GPU has finished."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    start = clock()
    return work(), clock() - start


def warm_up(method: Any, device: str = "cpu") -> None:
    """Load what PyTorch loads on first use, which belongs to the start-up."""
    torchassim.assimilate(cases.simulated(frames=3).images[:, :96, :96], method, device=device)


def best_of_peer(name: str, case: cases.Case) -> tuple[float, float]:
    tool, settings = peers.PEERS[name]
    images, results = peers.as_bytes(case.images.numpy()), []
    for setting in settings:
        run = peers.of_pairs if case.pairs else peers.at_frames
        velocity, seconds = timed(partial(run, tool, images, setting))
        for frames, pixels in product((0,) if case.pairs else (0, 0.7, 1.5), (0, 1.5, 3)):
            smooth = ndimage.gaussian_filter(velocity, (frames, 0, pixels, pixels), mode="nearest")
            results.append((case.score(torch.from_numpy(smooth)), seconds))
    return min(results)


def compare(name: str, case: cases.Case, methods: list[str], device: str) -> None:
    rows = {peer: best_of_peer(peer, case) for peer in peers.PEERS}
    for label in methods:
        work = partial(torchassim.assimilate, case.frames(), METHODS[label], device=device)
        flow, seconds = timed(work, device)
        rows[label] = case.score(flow.velocity), seconds
    for label, (score, seconds) in rows.items():
        per_pair, ratio = seconds / case.pair_count, seconds / rows["OpenPIV"][1]
        print(f"| {name} | {label} | {score:.4f} | {per_pair:.2f} | {ratio:.2f} |", flush=True)


def main() -> None:
    known = cases.SIMULATED | cases.RECORDED
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(known)}; default: all at hand")
    parser.add_argument("--own", nargs=2, type=Path, metavar=("FRAMES", "TRUTH"), help="your files")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=USUAL)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N; also as device=cuda")
    words = [f"--{word}" if word.startswith("device=") else word for word in sys.argv[1:]]
    arguments = parser.parse_intermixed_args(words)
    if unknown := set(arguments.cases) - set(known):
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    chosen = {name: known[name] for name in arguments.cases}
    if arguments.own:
        chosen[arguments.own[0].name] = partial(cases.recorded, *arguments.own)
    cv2.setNumThreads(1)
    try:
        warm_up(METHODS["4dvar"], arguments.device)
        print("| case | method | score | s per pair | time, OpenPIV = 1 |\n" + "| --- " * 5 + "|")
        for name, make in (chosen or (known if cases.DATA.is_dir() else cases.SIMULATED)).items():
            compare(name, make(), arguments.methods, arguments.device)
    except torchassim.InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Where the CPU time of 4D-Var goes, and how much of its inner loop is spent in transforms."""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import benchmark
import cases
import torch

import torchassim
from torchassim.methods.variational import lbfgs, solution
from torchassim.methods.variational.weak import inner_loop, solver
from torchassim.observations.image import ImageTerm

EVALUATIONS = "inner loop: the cost and its gradient"
PARTS = {
    EVALUATIONS: [(lbfgs, "_evaluate")],
    "inner loop: L-BFGS, and setting up": [(inner_loop.InnerProblem, "solve")],
    "warping the frames, and normal equations": [(ImageTerm, "__init__"), (ImageTerm, "linearise")],
    "learning the spectra": [(solver, "learn")],
    "error bars": [(solution.Solution, "error_bars")],
}
seconds, calls, transforms, running = Counter(), Counter(), Counter(), ["the rest"]


def clocked(function: Callable[..., Any], part: str | None) -> Callable[..., Any]:
    """A part's time leaves out that of the parts within it. None is for a transform."""

    def wrapper(*arguments: Any, **options: Any) -> Any:
        running.append(part or running[-1])
        start = time.process_time()
        result = function(*arguments, **options)
        spent, own = time.process_time() - start, running.pop()
        if part is None:
            transforms[own] += spent
        else:
            seconds[part] += spent
            seconds[running[-1]] -= spent
            calls[part] += 1
        return result

    return wrapper


def main() -> None:
    known = cases.SIMULATED | cases.RECORDED
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=known, default="turbulence")
    parser.add_argument("--method", choices=["4dvar", "4dvar_fast"], default="4dvar")
    given = parser.parse_args()
    images, method = known[given.case]().images, benchmark.METHODS[given.method]
    benchmark.warm_up(method)
    for part, places in PARTS.items():
        for owner, name in places:
            setattr(owner, name, clocked(getattr(owner, name), part))
    for name in ("rfft2", "irfft2", "fft2", "ifft2", "rfft", "irfft", "fft", "ifft"):
        setattr(torch.fft, name, clocked(getattr(torch.fft, name), None))
    _, total = benchmark.timed(lambda: torchassim.assimilate(images, method, device="cpu"))
    seconds["the rest"] += total
    print("| part | share of the time | of which in transforms |\n" + "| --- " * 3 + "|")
    for part, spent in seconds.most_common():
        print(f"| {part} | {spent / total:.0%} | {transforms[part] / spent:.0%} |")
    print(f"\n{total:.2f} s, with {calls[EVALUATIONS]} evaluations.")


if __name__ == "__main__":
    main()

"""The examples of one training, made run by run and kept on disk until it ends."""

import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch

from torchassim.errors import InputError
from torchassim.frames import Frames
from torchassim.io.read import read
from torchassim.report.progress import ProgressBar
from torchassim.training import synthetic
from torchassim.training.examples import Example, Sample, examples_of
from torchassim.weights import load_weights, save_weights


@dataclass(frozen=True)
class Runs:
    """Image sequences, by number. The first `held_out` validate, on flows of their own."""

    count: int
    held_out: int
    side: int
    seed: int
    inputs: tuple[str, ...]
    variable: str | None

    def flows(self) -> tuple[Sequence[Frames], Sequence[Frames]]:
        """Return the user's fields for training and for validation: whole inputs, if several."""
        return _split(self.inputs, self.variable, self.held_out / self.count)

    def examples(self, number: int) -> list[Example]:
        generator = torch.Generator().manual_seed((self.seed * self.count + number) % 2**64)
        if not self.inputs:
            return examples_of(*synthetic.simulated(self.side, generator), generator)
        flows = self.flows()[number < self.held_out]
        film = synthetic.recorded(flows[number % len(flows)], self.side, generator)
        return examples_of(*film, generator)


def load_samples(runs: Runs, folder: Path, workers: int) -> tuple[list[Sample], list[Sample]]:
    """Return those for training and for validation. Runs that are in the folder are kept."""
    folder.mkdir(exist_ok=True)
    due = [number for number in range(runs.count) if not (folder / f"{number}.pt").exists()]
    with ProgressBar(runs.count) as bar:
        for done, _ in enumerate(_made(runs, folder, due, workers), runs.count - len(due) + 1):
            bar.progress(done, f"fitting run {done} of {runs.count}")
    groups: tuple[list[Sample], list[Sample]] = [], []
    for number in range(runs.count):
        stored = load_weights(folder / f"{number}.pt", "resume")["examples"]
        samples = (Sample.of(Example(**example)) for example in stored)
        groups[number < runs.held_out].extend(sample for sample in samples if sample.is_usable)
    if not all(groups):
        raise InputError("input: too few of these fields show any flow to train on. Give more.")
    return groups


def _made(runs: Runs, folder: Path, numbers: Sequence[int], workers: int) -> Iterator[None]:
    make = partial(_make, runs, folder)
    if min(workers, len(numbers)) <= 1:
        yield from map(make, numbers)
        return
    # The fits are small, so each gets one thread of its own process.
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)
    )
    try:
        yield from pool.map(make, numbers)
    finally:
        pool.shutdown(cancel_futures=True)


def _make(runs: Runs, folder: Path, number: int) -> None:
    examples = [vars(example) for example in runs.examples(number)]
    save_weights({"examples": examples}, folder / f"{number}.pt")


@cache
def _split(
    inputs: tuple[str, ...], variable: str | None, share: float
) -> tuple[Sequence[Frames], Sequence[Frames]]:
    flows = [read(source, variable=variable) for source in inputs]
    for frames in flows:
        if frames.vectors is None:
            raise InputError(
                f"input: {frames.name} holds images, and training needs velocity fields: .flo, "
                "PIV text, or NetCDF with u and v, such as a flow.nc."
            )
    if len(flows) != 1:
        cut = len(flows) - max(1, round(share * len(flows)))
        return flows[: max(cut, 1)], flows[max(cut, 1) :]
    (frames,) = flows
    if len(frames) < 2:
        raise InputError(f"input: {frames.name} is one field, and another is needed to validate.")
    cut = max(1, len(frames) - max(1, round(share * len(frames))))
    return [frames.part(0, cut)], [frames.part(cut, len(frames))]

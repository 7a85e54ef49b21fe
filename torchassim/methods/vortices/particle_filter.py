"""The continuous-discrete particle filter of Cuzol and Mémin (2009), section 3.5."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchassim.dynamics.vortices import VortexDynamics, centred_normal
from torchassim.fields.blobs import LOG_RADIUS
from torchassim.flow import Flow
from torchassim.frames import Frames
from torchassim.methods.base import Observer, State
from torchassim.methods.ensemble.resampling import effective_size, systematic_resample, tempering
from torchassim.methods.vortices.noise import ModelNoise
from torchassim.methods.vortices.settings import GUIDED, FilterSettings, as_settings
from torchassim.methods.vortices.snapshot import Snapshot
from torchassim.methods.vortices.stream import Interval, follow
from torchassim.methods.vortices.trajectories import Paths
from torchassim.motion.vortex_fit.cells import Cells
from torchassim.motion.vortex_fit.least_squares import Problem, Solution
from torchassim.motion.vortex_fit.pair import Pair
from torchassim.motion.vortex_fit.vortex_set import VORTEX, VortexSet

# Heuristics.
_KEPT_SHARE = 0.5  # Of the effective sample size, when the guided form tempers its weights.
_EULER_ERROR, _SUBSTEPS = 0.01, (4, 32)
"""Pixels that the Euler steps may miss a centre by in one frame, and bounds on their number."""
_RETRIES = 3  # Forecasts that are drawn again with more noise, if the frames contradict them.
_VALUES_AT_ONCE = 2**19  # It bounds the memory: 2 MB for an array.


class ParticleCycle:
    """Takes the pairs of a sequence in order."""

    def __init__(self, settings: FilterSettings, generator: torch.Generator) -> None:
        self._settings, self._generator, self._fitter = settings, generator, settings.fitter()
        self._guided = settings.proposal == GUIDED
        changes = (settings.circulation_change, settings.radius_change) if self._guided else (0, 0)
        self._noise = ModelNoise.starting(settings.random_walk, *changes)
        self._samples: VortexSet | None = None
        """At the last frame, equally weighted."""
        self._unresolved = torch.zeros((), device=generator.device)
        self._substeps = 1

    def saved(self) -> State:
        return {
            "fitter": self._fitter.learnt(),
            "noise": {"levels": self._noise.levels, "pairs": self._noise.pairs},
            "samples": None if self._samples is None else self._samples.saved(),
            "unresolved": self._unresolved,
            "substeps": self._substeps,
        }

    def restore(self, state: State) -> None:
        self._fitter = replace(self._fitter, **state["fitter"])
        self._noise = replace(self._noise, **state["noise"])
        self._samples = state["samples"] and VortexSet.restored(state["samples"])
        self._unresolved, self._substeps = state["unresolved"], state["substeps"]

    def take(self, pair: Pair) -> Interval | None:
        """Return what is known of a pair's interval, or None before anything has been seen."""
        scalars: dict[str, float] = {}
        if pair.shows_motion():
            paths, fit = self._fit(pair)  # The prediction (32), and a fit to linearise about.
            paths, samples, log_weights = self._proposed(paths, fit, pair)  # The likelihood (30).
            parents = systematic_resample(log_weights, self._generator)
            paths = paths.resampled(parents)
            samples = samples.with_vector(samples.vector()[parents])
            scalars["filter/effective_sample_size"] = float(effective_size(log_weights))
            self._unresolved = fit.unresolved()
        elif self._samples is None:
            return None
        else:
            paths, samples = self._predicted(self._samples, pair), self._samples
        self._samples = samples.replacing(paths.identities, paths.nodes[:, -1])
        snapshots = self._snapshots(samples, paths, pair)
        names = ("random_walk", "circulation_change", "radius_change")
        learnt = dict(zip(names, self._noise.levels, strict=True))
        scalars |= {f"filter/{name}": level for name, level in learnt.items()}
        chosen = as_settings(self._fitter, pair, samples) | learnt | {"substeps": self._substeps}
        return Interval(snapshots, pair.duration, chosen, scalars, revises=paths.identities)

    def _snapshots(self, samples: VortexSet, paths: Paths, pair: Pair) -> list[Snapshot]:
        """Return the estimates (35) and (39) at the nodes of the paths.

        The field at a frame will be the mean of two intervals'. So each gives the field that its
        images show, carried to the frame, and not one that leans on the other interval as well.
        """
        at_nodes = (samples.replacing(paths.identities, node) for node in paths.nodes.unbind(1))
        snapshots = [Snapshot.of(s, self._unresolved, pair.canvas, pair.grid) for s in at_nodes]
        middle = samples.replacing(paths.identities, paths.middle).mean()
        for end, time in ((0, -pair.duration / 2), (-1, pair.duration / 2)):
            snapshots[end] = replace(snapshots[end], vortex_set=middle.advanced(time))
        return snapshots

    def _predicted(self, samples: VortexSet, pair: Pair) -> Paths:
        """Simulate (32) from each sample."""
        mean = samples.mean().as_float32()
        dynamics, vortices, given = VortexDynamics(mean.carrying), mean.of(VORTEX), self._settings
        bending = max(dynamics.acceleration(vortices).tolist(), default=0) * pair.duration**2
        needed = math.ceil(bending / 2 / _EULER_ERROR)
        self._substeps = given.substeps or min(max(needed, _SUBSTEPS[0]), _SUBSTEPS[1])
        noise = self._noise.of(vortices, mean.in_view(vortices))
        directions = given.directions if len(vortices) else None
        start, duration = samples.of(VORTEX).float(), pair.duration
        run = dynamics.simulate(start, noise, duration, self._substeps, self._generator, directions)
        names = tuple(samples.identities[row] for row in samples.rows(VORTEX))
        paths = Paths.of(names, run, given.between + 2)
        if directions is None:
            return paths
        stable = dynamics.stable_part(vortices, duration, self._substeps, directions)
        return replace(paths, unsampled=(stable * noise.flatten() ** 2 * duration).double())

    def _fit(self, pair: Pair) -> tuple[Paths | None, Solution]:
        """Return the predicted paths, and the vortex set that best fits them and the images."""
        if self._samples is None:
            return None, self._fitter.first(pair)
        predicted, last = self._predicted(self._samples, pair), self._samples.mean()
        vortex_set = last.replacing(predicted.identities, predicted.forecast.mean)
        problem = self._fitter.problem(pair, vortex_set)
        for retries in range(_RETRIES, -1, -1):
            paths, trial = self._carried(predicted, last, problem, vortex_set, pair.duration)
            vortex_set = trial.vortex_set
            if not (retries and self._noise.raised_if_inconsistent(paths.forecast, trial)):
                break
            predicted = self._predicted(self._samples, pair)
        fit = self._fitter.refined(pair, vortex_set, paths.forecast, self._guided)
        self._noise.learn(paths.forecast, fit)
        return paths.keeping(paths.forecast.among(fit.vortex_set)[0]), fit

    def _carried(
        self, paths: Paths, last: VortexSet, problem: Problem, guess: VortexSet, duration: float
    ) -> tuple[Paths, Solution]:
        """Return the paths under this pair's transport and sources, not the last's, and a fit."""
        trial = self._fitter.adjusted(replace(problem, forecast=paths.forecast), guess).vortex_set
        centres = paths.forecast.mean[:, :2].T
        gained = F.pad((trial.carrying(centres) - last.carrying(centres)).T, (0, 2))
        paths = paths.shifted(duration * gained)
        return paths, self._fitter.adjusted(replace(problem, forecast=paths.forecast), trial)

    def _proposed(
        self, paths: Paths | None, fit: Solution, pair: Pair
    ) -> tuple[Paths, VortexSet, Tensor]:
        """Return the samples' paths, their vortex sets at the middle, and their log weights."""
        vortex_set, count, cells = fit.vortex_set, self._settings.samples, fit.problem.cells
        if paths is not None and not self._guided:
            samples = vortex_set.with_vector(vortex_set.vector().expand(count, -1))
            samples = samples.replacing(paths.identities, paths.middle)
            regions = on_regions(cells, vortex_set, self._settings.region)
            return paths, samples, log_likelihood(regions, vortex_set, samples.vector())
        vectors = fit.draws(count, self._generator, None if paths is None else paths.middle)
        samples, known = vortex_set.with_vector(vectors), () if paths is None else paths.identities
        born = self._born(samples, known, pair)
        if paths is not None:
            rows = [vortex_set.identities.index(name) for name in known]
            born = paths.conditioned(samples.blobs[:, rows]).joined(born)
        # The draws are from the posterior of the linearised images. The weights supply the rest.
        ratio = log_likelihood(cells, vortex_set, vectors) - linear_log_likelihood(fit, vectors)
        return born, samples, tempering(ratio, _KEPT_SHARE) * ratio

    def _born(self, samples: VortexSet, known: tuple[int, ...], pair: Pair) -> Paths:
        """Return paths for the vortices that have no past, through their samples at the middle."""
        rows = [row for row in samples.rows(VORTEX) if samples.identities[row] not in known]
        mean, middle, count = samples.mean(), samples.blobs[:, rows], self._settings.between + 2
        times = [pair.duration * (node / (count - 1) - 0.5) for node in range(count)]
        moves = torch.stack([(mean.advanced(time).blobs - mean.blobs)[rows] for time in times])
        nodes = middle[:, None] + moves
        # A random walk ends a third of its variance away from its own mean.
        noise = self._noise.of(mean.blobs[rows], mean.in_view(mean.blobs[rows]))
        noise = noise * math.sqrt(pair.duration / 3)
        names = tuple(samples.identities[row] for row in rows)
        return Paths(names, nodes + noise * centred_normal(nodes, self._generator), middle)


@dataclass(frozen=True, kw_only=True)
class ParticleFilter(FilterSettings):
    """Follows a flow's vortices from frame to frame. It needs no settings; all are optional."""

    def estimate(
        self, frames: Frames, observer: Observer, generator: torch.Generator
    ) -> Iterator[Flow]:
        cycle = ParticleCycle(self, generator)
        return follow(frames, cycle, self.grid_spacing, observer, generator)


def on_regions(cells: Cells, vortex_set: VortexSet, reach: float | None) -> Cells:
    """Return the cells of R in (27): those within `reach` radii of a vortex. None keeps all."""
    if reach is None:
        return cells
    vortices = vortex_set.of(VORTEX)
    distance = (cells.points - vortices[:, :2, None]).norm(dim=1)
    return cells.weighted((distance <= reach * vortices[:, LOG_RADIUS, None].exp()).any(0))


def log_likelihood(cells: Cells, vortex_set: VortexSet, vectors: Tensor) -> Tensor:
    """Return the brightness likelihood (30) as (samples,), up to a constant."""
    cells = cells.as_float32()
    costs = [
        cells.cost(vortex_set.with_vector(some).values(cells.points, cells.channels))
        for some in _chunks(vectors, cells)
    ]
    return -torch.cat(costs)


def linear_log_likelihood(fit: Solution, vectors: Tensor) -> Tensor:
    """Return the same for a velocity that follows the parameters linearly, about a fit."""
    cells = fit.problem.cells.as_float32()
    jacobian = fit.vortex_set.as_float32().jacobian(cells.points, cells.channels).flatten(1)
    costs = [
        cells.cost(fit.values.float() + (some @ jacobian).unflatten(1, (cells.channels, -1)))
        for some in _chunks(vectors - fit.vortex_set.vector(), cells)
    ]
    return -torch.cat(costs)


def _chunks(vectors: Tensor, cells: Cells) -> tuple[Tensor, ...]:
    return vectors.float().split(max(1, _VALUES_AT_ONCE // cells.reference.numel()))

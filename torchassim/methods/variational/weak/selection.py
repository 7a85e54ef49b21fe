"""The choice of the dynamics, and of whether the flow diverges, by the marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchassim.dynamics.models import Model
from torchassim.methods.variational.evidence import ObservationStatistics, complexity
from torchassim.methods.variational.settings import SolverSettings
from torchassim.methods.variational.weak.inner_loop import Analysis, Hyperparameters, InnerProblem
from torchassim.priors.matern import Spectra, Spectrum

_DIVERGENT_SHARE = 0.4
"""Divergent over rotational RMS: about 0.3 in a plane along a shear flow, and 0.5 if isotropic."""
_HANDICAP = 0.1
"""A model that evolves is slower, so it must win by this share of the model error's cost, plus 1.
A heuristic."""


def select_model(
    incumbent: Analysis,
    models: Sequence[Model],
    problem: InnerProblem,
    statistics: ObservationStatistics,
    settings: SolverSettings,
    sequential_rollout: bool,
) -> Analysis:
    """Try the other models, then the other view of divergence, and return the likeliest fit."""
    seen = float(problem.data.seen.mean()) * len(problem.data.seen) / problem.timing.chain
    handicap, steps = 1 + _HANDICAP * incumbent.terms["model_error"], settings.inner_loops

    def negative_log_evidence(analysis: Analysis) -> float:
        assumed = analysis.hyperparameters
        occam = seen * complexity(assumed.spectra, statistics, analysis.trajectory.grid)
        return sum(analysis.terms.values()) + occam + handicap * assumed.model.evolves

    def likelier(incumbent: Analysis, candidate: Hyperparameters, steps: int) -> Analysis:
        # A flow that was fitted without the dynamics has far to go under them.
        sequential = sequential_rollout or not incumbent.hyperparameters.model.evolves
        tried = problem.solve(candidate, incumbent.trajectory, steps, sequential)
        return min(incumbent, tried, key=negative_log_evidence)

    held = incumbent.hyperparameters
    for model in models if problem.timing.spans else ():
        if model.name != held.model.name:
            incumbent = likelier(incumbent, replace(held, model=model), steps)
    if incumbent.hyperparameters.model.evolves and not held.model.evolves:
        # It may have won only by its further steps, so persistence gets as many.
        incumbent = likelier(incumbent, held, steps)
    if settings.divergent.rms is None:
        held = incumbent.hyperparameters
        # Divergence that is really there shows within a few steps.
        steps = steps if held.diverges else math.ceil(steps / 3)
        incumbent = likelier(incumbent, _with_other_divergence(held, settings.spectra), steps)
    return incumbent


def _with_other_divergence(held: Hyperparameters, given: Sequence[Spectrum]) -> Hyperparameters:
    """Return the hyperparameters without divergence, or with as much as is plausible.

    The divergent spectra are not learnt while they are off. If they stayed far above the
    rotational ones, the evidence would reject a divergence that is really there.
    """
    if held.diverges:
        return replace(held, diverges=False)
    spectra = list(held.learnt)
    for part in (1, 3):
        usual = replace(spectra[part - 1], rms=_DIVERGENT_SHARE * spectra[part - 1].rms)
        if given[part] == Spectrum() and 0 < usual.rms < spectra[part].rms:
            spectra[part] = usual
    return replace(held, diverges=True, learnt=Spectra(*spectra))

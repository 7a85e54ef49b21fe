"""Whether to trust a run, in words."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchassim.diagnostics.residuals import Residuals
from torchassim.flow import Flag, Flow

LEVELS = GOOD, DOUBTFUL, BAD = "good", "doubtful", "bad"

_LITTLE_SEEN, _MOSTLY_SEEN = 0.5, 0.9
_WIDE_BARS = 0.5
"""Heuristics: two shares of the fluid, and the RMS error bar as a share of the RMS speed."""
_LISTED = 5

Finding = tuple[str, str]
"""A level, and the sentence that gives the reason for it."""


@dataclass
class FlowEvidence:
    """The coverage, the error bars and the convergence of a flow, gathered piece by piece."""

    fluid: int = 0
    seen: int = 0
    squared_speed: float = 0.0
    error_variance: float = 0.0
    converged: list[bool] = field(default_factory=list)
    user_models: set[str] = field(default_factory=set)
    """Their class paths. The name of a built-in model has no dot."""

    def add(self, piece: Flow) -> None:
        seen = piece.flag == Flag.SEEN
        self.fluid += int((piece.flag != Flag.NO_FLUID).sum())
        self.seen += int(seen.sum())
        self.squared_speed += float(piece.velocity.square().sum(1)[seen].sum())
        if piece.velocity_std is not None:
            self.error_variance += float(piece.velocity_std.square().sum(1)[seen].sum())
        self.converged += [bool(fit["converged"]) for fit in piece.settings if "converged" in fit]
        self.user_models |= {n for fit in piece.settings if "." in (n := str(fit.get("dynamics")))}

    @property
    def share_seen(self) -> float:
        return self.seen / max(self.fluid, 1)

    def findings(self, in_view: int | None = None) -> Iterator[Finding]:
        """`in_view` counts the pixels that nothing hides, where those without tracer are known."""
        if not self.seen:
            yield BAD, "None of the fluid was seen, so the flow is not a measurement."
            return
        if not math.isfinite(self.squared_speed):
            yield BAD, "The flow has values that are not finite."
        if self.error_variance > _WIDE_BARS**2 * self.squared_speed:
            share = math.sqrt(self.error_variance / (self.squared_speed or 1e-30))
            size = f"{share:.0%} of the speed" if share < 1 else "larger than the speed"
            yield DOUBTFUL, f"The error bars are wide: {size}."
        if failed := self.converged.count(False):
            where = f"{failed} of {len(self.converged)} windows"
            yield DOUBTFUL, f"The fit had not converged in {where}; raise method.outer_loops."
        if self.share_seen < _MOSTLY_SEEN:
            # Fluid without tracer is usual around a seeded jet or rain, and casts no doubt on them.
            is_hidden = (in_view or self.seen) < _LITTLE_SEEN * self.fluid
            level = DOUBTFUL if is_hidden else GOOD
            yield level, f"{self.share_seen:.0%} of the fluid was seen, and the rest is filled in."


def image_findings(
    pairs: Sequence[tuple[float, Residuals]], holdout: Residuals | None
) -> list[Finding]:
    """Judge by each pair of the run, given with its first frame, and by left-out pixels.

    A fit can match its own frames by chance, so it is cross-validated on the `holdout` pixels.
    """
    if not pairs:
        return [(BAD, "No two successive frames show the same fluid, so no motion was measured.")]
    unmatched = [time for time, pair in pairs if not pair.beats_chance]
    fails_holdout = holdout is not None and not holdout.beats_chance
    correlated = sum(pair.is_well_correlated for _, pair in pairs)
    if len(unmatched) == len(pairs) or (fails_holdout and not correlated):
        return [
            (BAD, "The flow explains nothing: it matches the frames no better than chance."),
            (GOOD, "The frames may be noise, out of order, or too far apart in time."),
        ]
    findings = []
    if unmatched:
        listed = ", ".join(f"{time:.10g}" for time in unmatched[:_LISTED])
        where = f"{len(unmatched)} of {len(pairs)} pairs, first from frame {listed}"
        level = BAD if 2 * len(unmatched) > len(pairs) else DOUBTFUL
        findings.append((level, f"The flow explains nothing in {where}."))
    if holdout is None:
        findings.append((DOUBTFUL, "The flow could not be tried on pixels left out of the fit."))
    elif not holdout.beats_no_motion:
        cause = "the fluid is at rest, or its motion is lost in noise or change"
        findings.append((DOUBTFUL, f"The flow predicts hardly better than no motion: {cause}."))
    elif fails_holdout or 2 * correlated < len(pairs):
        findings.append((DOUBTFUL, "The flow matches the frames only a little better than chance."))
    return findings


def vector_findings(holdout: Residuals | None) -> list[Finding]:
    """Judge by how well measured vectors are found again when they are left out."""
    if holdout is None:
        return [(DOUBTFUL, "The flow could not be tried on vectors left out of the fit.")]
    if holdout.beats_no_motion:
        return []
    return [
        (BAD, "The flow explains nothing: it predicts left-out vectors no better than no motion."),
        (GOOD, "The vectors may be mostly noise, or the fluid at rest."),
    ]


def verdict(
    flow: FlowEvidence,
    findings: Sequence[Finding] = (),
    holdout: Residuals | None = None,
    in_view: int | None = None,
) -> dict[str, Any]:
    """Return the entry for metrics.json. The worst finding is the summary; the rest are notes."""
    ranked = sorted([*findings, *flow.findings(in_view)], key=lambda found: -LEVELS.index(found[0]))
    if not ranked or ranked[0][0] == GOOD:
        summary = "Nothing speaks against the flow."
        if holdout is not None:
            share = holdout.flow / holdout.no_motion
            summary = f"On left-out data, the flow leaves {share:.0%} of the residual of no motion."
        ranked.insert(0, (GOOD, summary))
    elif flow.seen:
        advice = "The model was {}. To see whether it is the cause, run without method.dynamics."
        ranked += [(GOOD, advice.format(name)) for name in sorted(flow.user_models)]
    (level, summary), *others = ranked
    return {
        "level": level,
        "summary": summary,
        "notes": [sentence for _, sentence in others],
        "residual": None if holdout is None else holdout.flow,
        "residual_no_motion": None if holdout is None else holdout.no_motion,
        "converged": all(flow.converged) if flow.converged else None,
        "share_seen": flow.share_seen,
    }

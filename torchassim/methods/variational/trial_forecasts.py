"""What forecasts from measured velocities, over a few steps, say of the model and the vectors."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchassim.dynamics.navier_stokes import NavierStokes
from torchassim.fields.grid import SpectralGrid
from torchassim.methods.vector_term import blur_symbol

_LAG, _FORECASTS = 6, 8
"""They run over so many steps, and there are at most so many."""
_BLUR_STEP, _BLUR_TRIALS = 0.25, 12
"""In radians of the wave at which the flow sinks into the noise."""
_CLEAR_OF_NOISE = 0.83
"""Forecasts start from the waves up to this share of it, since sharpened noise would spoil them."""
_PACE_RATIO, _PACE_TRIALS = 1.2, 5


class TrialForecasts:
    """Scores the vorticity inside `window`, for waves up to about `wavenumber`."""

    def __init__(
        self,
        states: Tensor,
        grid: SpectralGrid,
        spans: Sequence[float],
        window: Tensor,
        wavenumber: float,
    ) -> None:
        lag = max(1, min(_LAG, len(spans) // 2))
        durations = [round(sum(spans[n : n + lag]), 6) for n in range(len(spans) + 1 - lag)]
        self._duration = max(durations, key=durations.count)
        firsts = [n for n, own in enumerate(durations) if own == self._duration]
        firsts = firsts[:: math.ceil(len(firsts) / _FORECASTS)]
        ends = [n + lag for n in firsts]
        self._start = states[firsts] * (grid.k2 < (_CLEAR_OF_NOISE * wavenumber) ** 2)
        self._end, self._window = states[ends], window[ends]
        self._grid, self._wavenumber = grid, wavenumber
        self._smooth = (grid.k2 > 0) * grid.gaussian(2 / wavenumber)

    def beat_persistence(self, pace: float) -> bool:
        return self._misfit(pace, 0.0) < self._score(self._start)

    def pace(self) -> float:
        """Return the factor on the time step that gives the best forecasts."""
        misfits = {n: self._misfit(_PACE_RATIO**n, 0.0) for n in (-1, 0, 1)}
        for _ in range(_PACE_TRIALS):
            best = min(misfits, key=misfits.__getitem__)
            if not (untried := {best - 1, best + 1} - set(misfits)):
                below, here, above = (misfits[best + n] for n in (-1, 0, 1))
                best_place = best + (below - above) / (2 * (below - 2 * here + above) + 1e-30)
                return float(_PACE_RATIO**best_place)
            misfits |= {n: self._misfit(_PACE_RATIO**n, 0.0) for n in untried}
        return _PACE_RATIO**best

    def blur(self, widest: float) -> float:
        """Return the width of the window over which the vectors are means.

        A blurred flow obeys the equations less well than the flow itself. So the blur is the one
        that gives the best forecasts when it is undone before them and done again afterwards.
        """
        blur, least = 0.0, self._misfit(1.0, 0.0) if widest else 0.0
        for trial in range(2, _BLUR_TRIALS):
            width = trial * _BLUR_STEP / self._wavenumber
            if width > widest or not (tried := self._misfit(1.0, width)) < least:
                break
            blur, least = width, tried
        return blur

    def _misfit(self, pace: float, width: float) -> float:
        blur = blur_symbol(self._grid.k2, width)
        sharp = self._start / blur
        model = NavierStokes(self._grid).suited_to(sharp)
        return self._score(blur * model.advance(sharp, pace * self._duration))

    def _score(self, forecast: Tensor) -> float:
        missed = self._grid.to_physical(self._smooth * (forecast - self._end)[:, 0])
        return float((missed.square() * self._window).sum())

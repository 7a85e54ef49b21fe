"""One pair of frames, as an observation of the flow between them."""

from dataclasses import asdict

from torch import Tensor

from torchassim.dynamics.timing import Timing
from torchassim.dynamics.trajectory import Trajectory
from torchassim.fields.canvas import Canvas
from torchassim.fields.grid import SpectralGrid
from torchassim.fields.resize import resize
from torchassim.methods.base import State
from torchassim.methods.ensemble.model import StochasticModel
from torchassim.methods.ensemble.settings import FilterSettings
from torchassim.motion.lucas_kanade import local_fit
from torchassim.observations.brightness import ImageNoiseModel, NormalEquations
from torchassim.observations.image import ImageTerm
from torchassim.observations.measurement import CurlMeasurement, ImageMeasurement, Measurement

_EDGE = 8.0  # Pixels over which the taper fades towards what is not seen. A heuristic.


class ObservedPair:
    """Holds two standardised images (2, y, x), taken `interval` steps apart."""

    seen: Tensor
    """The share of each cell that both frames show."""
    taper: Tensor
    """The same, faded towards its edges: the weight of each cell in statistics."""
    data: NormalEquations
    noise_model: ImageNoiseModel
    """Both as of the last linearisation."""

    def __init__(
        self,
        images: Tensor,
        canvas: Canvas,
        grid: SpectralGrid,
        settings: FilterSettings,
        interval: float,
    ) -> None:
        self.images, self.canvas, self.interval = images, canvas, interval
        self.term = ImageTerm(images, canvas, 1, settings, Timing((interval,)))
        self._slk = settings.observation == "slk"
        seen = (~images.isnan().any(0)).to(images.dtype)
        self.seen = resize(canvas.embed(seen, margin=0), grid.shape)
        nearby = self.seen * grid.blur(self.seen, _EDGE)
        self.taper = (2 * nearby / nearby.max() - 1).clamp_min(0).square()

    def saved(self) -> State:
        return {
            "images": self.images,
            "interval": self.interval,
            "camera": asdict(self.noise_model),
            "data": dict(vars(self.data)),
        }

    @classmethod
    def restored(
        cls, state: State, canvas: Canvas, grid: SpectralGrid, settings: FilterSettings
    ) -> "ObservedPair":
        pair = cls(state["images"], canvas, grid, settings, state["interval"])
        pair.noise_model = ImageNoiseModel(**state["camera"])
        pair.data = NormalEquations(**state["data"])
        return pair

    def information(self) -> float:
        """Return the precision of a velocity component per unit area."""
        return float(self.data.mean_information())

    def linearise(self, model: StochasticModel, state: Tensor) -> ImageMeasurement:
        """Return the normal equations of the frames, warped by a state as in (4.8)."""
        self.data = self.term.linearise(Trajectory(state[None], model.grid), model.dynamics)
        self.noise_model = self.term.noise_model
        return ImageMeasurement.of(self.data, model.grid)

    def measure(self, model: StochasticModel, state: Tensor, scale: float) -> Measurement:
        """Return the observation that the settings ask for. Lucas-Kanade's window is `scale`."""
        measurement, grid = self.linearise(model, state), model.grid
        if not self._slk:
            return measurement
        fit = local_fit(self.term.aligned[0], self.noise_model, self.canvas.pixels, scale)
        increment = resize(fit.increment[0] / self.interval, grid.shape)
        variance = resize(fit.variance[0] / self.interval**2, grid.shape)
        precision = self.seen / variance.mean(0)
        return CurlMeasurement(grid, measurement.reference, increment, precision, scale)

"""Velocity of a fluid over time, from images of it.

    frames = torchassim.read("frames/")
    flow = torchassim.assimilate(frames, torchassim.FourDVar())
    flow.to_xarray()

The names here are the public interface. The modules below them may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchassim.api import assimilate as assimilate
    from torchassim.api import fill_gaps as fill_gaps
    from torchassim.api import forecast as forecast
    from torchassim.api import track as track
    from torchassim.dynamics.rollout import rollout as rollout
    from torchassim.errors import InputError as InputError
    from torchassim.flow import Flow as Flow
    from torchassim.frames import Frames as Frames
    from torchassim.io.read import read as read
    from torchassim.io.recording import Recording as Recording
    from torchassim.io.writers.flow_file import open as open
    from torchassim.methods.base import Observer as Observer
    from torchassim.methods.base import make_flow as make_flow
    from torchassim.methods.ensemble.enkf import EnKF as EnKF
    from torchassim.methods.ensemble.enkf import WEnKF as WEnKF
    from torchassim.methods.two_frame import HornSchunck as HornSchunck
    from torchassim.methods.two_frame import StochasticLucasKanade as StochasticLucasKanade
    from torchassim.methods.variational.four_d_var import FourDVar as FourDVar
    from torchassim.methods.variational.four_d_var import FourDVarFast as FourDVarFast
    from torchassim.methods.variational.four_d_var_motion import FourDVarMotion as FourDVarMotion
    from torchassim.methods.variational.four_d_var_pseudo_image import (
        FourDVarPseudoImage as FourDVarPseudoImage,
    )
    from torchassim.methods.vortices.particle_filter import ParticleFilter as ParticleFilter
    from torchassim.methods.vortices.vortex_fit import VortexFit as VortexFit
    from torchassim.nowcast.interpolation import interpolate as interpolate
    from torchassim.priors.base import Gaussian as Gaussian
    from torchassim.priors.learned import LearnedPrior as LearnedPrior
    from torchassim.priors.matern import Spectrum as Spectrum
    from torchassim.probes import Probes as Probes

_HOMES = {
    "EnKF": "methods.ensemble.enkf",
    "Flow": "flow",
    "FourDVar": "methods.variational.four_d_var",
    "FourDVarFast": "methods.variational.four_d_var",
    "FourDVarMotion": "methods.variational.four_d_var_motion",
    "FourDVarPseudoImage": "methods.variational.four_d_var_pseudo_image",
    "Frames": "frames",
    "HornSchunck": "methods.two_frame",
    "InputError": "errors",
    "Observer": "methods.base",
    "make_flow": "methods.base",
    "ParticleFilter": "methods.vortices.particle_filter",
    "Probes": "probes",
    "Recording": "io.recording",
    "Spectrum": "priors.matern",
    "StochasticLucasKanade": "methods.two_frame",
    "VortexFit": "methods.vortices.vortex_fit",
    "WEnKF": "methods.ensemble.enkf",
    "assimilate": "api",
    "open": "io.writers.flow_file",
    "read": "io.read",
    "track": "api",
    "fill_gaps": "api",
    "forecast": "api",
    "Gaussian": "priors.base",
    "LearnedPrior": "priors.learned",
    "rollout": "dynamics.rollout",
    "interpolate": "nowcast.interpolation",
}
__all__ = [name for name in _HOMES if name != "open"]  # A star import must not hide the built-in.


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command can answer before PyTorch has loaded."""
    if name not in _HOMES:
        raise AttributeError(f"module 'torchassim' has no attribute {name!r}")
    return getattr(import_module(f"torchassim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})

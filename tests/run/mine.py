"""A user's module of good and faulty parts. The fixture `mine` puts it in the current folder."""

import torch

import torchassim


class Drag:
    """Slows the flow at the rate `beta`."""

    def __init__(self, beta=0.0):
        self.beta = beta

    def tendency(self, velocity, spacing):
        return -self.beta * velocity


class Short:
    """A model, a prior and a closure, each of which gives the wrong shape."""

    def tendency(self, velocity, spacing):
        return velocity[:, 0]

    def score(self, velocity, fitted):
        return velocity[:, 0]

    def __call__(self, vorticity, spacing):
        return vorticity[:, 0]


class NotANumber:
    def tendency(self, velocity, spacing):
        return velocity * torch.nan

    def energy(self, state, fitted):
        return fitted.energy(state) * torch.nan

    def __call__(self, vorticity, spacing):
        return vorticity * torch.nan


class Damping:
    """A closure."""

    def __call__(self, vorticity, spacing):
        return -0.5 * vorticity


class Constant:
    """A method that needs only the package's top level. It fails at the record `fails_at`."""

    def __init__(self, u=0.0, fails_at=None):
        self.u, self.fails_at = u, fails_at

    def estimate(self, frames, observer: torchassim.Observer, generator):
        kinematics = torch.zeros(1, 4, *frames.shape)
        kinematics[:, 0] = self.u
        for number in range(len(frames)):
            observer.iteration({"fit/u": self.u}, kinematics[0])
            if number == self.fails_at:
                raise torchassim.InputError("This method has failed.")
            yield torchassim.make_flow(frames, number, kinematics)

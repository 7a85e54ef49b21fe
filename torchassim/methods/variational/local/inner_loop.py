"""One Gauss-Newton step of a local fit, by preconditioned conjugate gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassim.fields.conjugate_gradients import conjugate_gradients
from torchassim.methods.variational.local.coupling import Coupling
from torchassim.methods.variational.local.preconditioner import Preconditioner
from torchassim.observations.base import Quadratic
from torchassim.priors.local import LocalPrior


def minimise(
    start: Tensor,
    observed: Quadratic,
    priors: Sequence[LocalPrior],
    coupling: Coupling,
    steps: int,
) -> Tensor:
    """Return the velocities (state, 2, y, x) after so many steps towards the least cost."""

    def prior_gradient(velocity: Tensor) -> Tensor:
        terms = zip(priors, coupling.terms(velocity), strict=True)
        return coupling.adjoint([prior.gradient(term) for prior, term in terms])

    def hessian(change: Tensor) -> Tensor:
        return observed.add_curvature(change, prior_gradient(change))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.dot(a.flatten(), b.flatten())

    descent = -observed.slope(start) - prior_gradient(start)
    precondition = Preconditioner(observed.diagonal(), priors, coupling)
    return start + conjugate_gradients(hessian, descent, precondition, steps, dot)


def cost_terms(
    velocity: Tensor, observed: Quadratic, priors: Sequence[LocalPrior], coupling: Coupling
) -> dict[str, float]:
    """Return the parts of the cost. That of the images is 0 where they were linearised."""
    terms = zip(priors, coupling.terms(velocity), strict=True)
    energies = [prior.energy(term) for prior, term in terms]
    data = float(observed.cost(velocity))
    return {"data": data, "prior": energies[0], "model_error": sum(energies[1:])}

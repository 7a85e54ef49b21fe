"""The `residual` of a user's own observation: evaluated for a method, and checked beforehand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchassim.errors import InputError
from torchassim.io.coordinates.units import transform_vectors


@dataclass(frozen=True, eq=False)
class UserResidual:
    """Evaluates a user's `residual`, which takes all its measurements at once, for some of them."""

    observation: Any
    name: str
    jacobian: Tensor
    """(measurement, point, 2, 2): from pixels per frame to the result's velocity."""
    filler: Tensor
    """(measurement, point, 2): the velocity at the measurements that are not asked for.

    It has the device and the dtype of the user's `x`, if that is a tensor of real numbers.
    """

    @classmethod
    def checked(
        cls, observation: Any, name: str, jacobian: Tensor, speed: float, numbers: Tensor
    ) -> "UserResidual":
        """Try the residual of these measurements on random velocities of a typical speed."""
        noise = np.random.default_rng(0).normal(0, speed, (2, *jacobian.shape[:-1]))
        first, second = torch.from_numpy(noise)
        x = observation.x
        like = x if isinstance(x, Tensor) and x.is_floating_point() else first
        residual = cls(observation, name, jacobian, transform_vectors(jacobian, first).to(like))
        residual._require_gradient(numbers, first[numbers])
        residual._require_independent_rows(numbers, first[numbers], second[numbers])
        return residual

    def __call__(self, numbers: Tensor, velocity: Tensor) -> Tensor:
        predicted = transform_vectors(self.jacobian[numbers.cpu()], velocity).to(self.filler)
        # The copy is for autograd, which cannot keep indices that were chosen in inference mode.
        rows = numbers.to(predicted.device, copy=True)
        whole = self.filler.index_copy(0, rows, predicted)
        try:
            values = self.observation.residual(
                *(part.reshape(np.shape(self.observation.x) or 1) for part in whole.unbind(-1))
            )
        except Exception as error:
            raise self._fault(f"raises {type(error).__name__}: {error}") from error
        if not isinstance(values, Tensor) or not values.is_floating_point():
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise self._fault(f"returns {kind}. It must return a tensor of real numbers")
        if values.ndim not in (1, 2) or len(values) != len(whole) or not values.numel():
            expected = f"({len(whole)},) or ({len(whole)}, c): one row for each measurement"
            raise self._fault(f"returns the shape {tuple(values.shape)}. It must be {expected}")
        values = values.reshape(len(whole), -1)[rows.to(values.device)]
        if not values.isfinite().all():
            raise self._fault("returns NaN or infinity. Return 0 for what was not observed")
        return values.to(velocity)

    @torch.enable_grad()
    def _require_gradient(self, numbers: Tensor, velocity: Tensor) -> None:
        values = self(numbers, velocity.requires_grad_())
        cure = "Compute it from u and v with PyTorch's differentiable operations"
        try:
            (gradient,) = torch.autograd.grad(values, velocity, values.detach().cos())
        except RuntimeError as error:
            raise self._fault(f"has no gradient with respect to u and v. {cure}") from error
        if not gradient.isfinite().all():
            raise self._fault("has a gradient that is NaN. Replace any NaN before it is used")
        if not gradient.any():
            raise self._fault(f"has a gradient of zero with respect to u and v. {cure}")

    @torch.no_grad()
    def _require_independent_rows(self, numbers: Tensor, first: Tensor, second: Tensor) -> None:
        """Change the velocity of the measurements whose index has one binary digit, in turn.

        Any two indices differ in some digit, so each row is seen to ignore every other's points.
        """
        before, index = self(numbers, first), torch.arange(len(numbers), device="cpu")
        for digit in range((len(numbers) - 1).bit_length()):
            for changed in ((index >> digit) % 2 == value for value in (0, 1)):
                after = self(numbers, second.where(changed[:, None, None], first))
                if not torch.allclose(after[~changed], before[~changed], atol=1e-5):
                    raise self._fault(
                        "has rows that depend on the points of other measurements. Give x and y "
                        "the shape (m, k), with all the points of a measurement in its own row"
                    )

    def _fault(self, cause: str) -> InputError:
        return InputError(f"The observation {self.name}: residual(u, v) {cause.rstrip('.')}.")

"""A flow as a few vortices and sources on a smooth transport, which is a cubic in x and y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchassim.dynamics.vortices import VortexDynamics
from torchassim.fields.blobs import (
    density,
    source_jacobian,
    source_velocity,
    turned,
    vortex_velocity,
)

_POWERS = [(i, total - i) for total in range(4) for i in range(total + 1)]
TERMS = len(_POWERS)
_REACH = 1.15
"""In half sides from the centre. Further out a polynomial is held, since no data restrain it."""
VORTEX, SOURCE = KINDS = "vortex", "source"
NEW = -1
"""The identity of a particle that has not been given one yet."""


@dataclass(frozen=True)
class Polynomials:
    """The monomials of a cubic over (rows, columns). Coefficients are (..., 2, TERMS)."""

    shape: tuple[int, int]

    def values(self, points: Tensor) -> Tensor:
        """Return the monomials (..., TERMS, points) at points (..., 2, points)."""
        x, y = self._powers(points)
        return torch.stack([x[i] * y[j] for i, j in _POWERS], dim=-2)

    def gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return their derivatives along x and along y."""
        (x, y), (height, width) = self._powers(points), self.shape
        d_dx = [2 * i / width * x[i - 1] * y[j] for i, j in _POWERS]
        d_dy = [2 * j / height * x[i] * y[j - 1] for i, j in _POWERS]
        return torch.stack(d_dx, dim=-2), torch.stack(d_dy, dim=-2)

    def roughness(self, like: Tensor) -> Tensor:
        """Return K (TERMS, TERMS), such that aᵀ K a is the integral of |∇u|² over the frame."""
        height, width = self.shape
        across = (torch.arange(16, device=like.device, dtype=like.dtype) + 0.5) / 16
        points = torch.cartesian_prod(across * width - 0.5, across * height - 0.5).T
        gradient = torch.cat(self.gradients(points), dim=-1)
        return gradient @ gradient.T * height * width / points.shape[1]

    def _powers(self, points: Tensor) -> list[list[Tensor]]:
        x, y = (
            ((2 * along + 1) / side - 1).clamp(-_REACH, _REACH)
            for along, side in zip(points.unbind(-2), self.shape[::-1], strict=True)
        )
        return [[torch.ones_like(z), z, z * z, z * z * z] for z in (x, y)]


@dataclass(frozen=True)
class VortexSet:
    """In pixels and steps. The tensors may have a leading axis of samples."""

    blobs: Tensor
    """(..., count, 4); see `fields.blobs`."""
    kinds: tuple[str, ...]
    identities: tuple[int, ...]
    transport: Tensor
    """(..., 2, TERMS): the coefficients of u and v."""
    basis: Polynomials

    @classmethod
    def at_rest(cls, image: Tensor) -> "VortexSet":
        blobs, transport = (image.new_zeros(s, dtype=torch.float64) for s in ((0, 4), (2, TERMS)))
        return cls(blobs, (), (), transport, Polynomials((image.shape[-2], image.shape[-1])))

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"basis": self.basis.shape}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "VortexSet":
        return replace(cls(**saved), basis=Polynomials(saved["basis"]))

    def __len__(self) -> int:
        return len(self.kinds)

    def rows(self, kind: str) -> list[int]:
        return [row for row, own in enumerate(self.kinds) if own == kind]

    def of(self, kind: str) -> Tensor:
        return self.blobs[..., self.rows(kind), :]

    def without(self, rows: Sequence[int]) -> "VortexSet":
        kept = [row for row in range(len(self)) if row not in rows]
        return replace(
            self,
            blobs=self.blobs[..., kept, :],
            kinds=tuple(self.kinds[row] for row in kept),
            identities=tuple(self.identities[row] for row in kept),
        )

    def adding(self, blobs: Tensor, kinds: Sequence[str]) -> "VortexSet":
        return replace(
            self,
            blobs=torch.cat([self.blobs, blobs], dim=-2),
            kinds=(*self.kinds, *kinds),
            identities=self.identities + (NEW,) * len(kinds),
        )

    def replacing(self, identities: Sequence[int], blobs: Tensor) -> "VortexSet":
        replaced = self.blobs.clone()
        replaced[..., [self.identities.index(name) for name in identities], :] = blobs
        return replace(self, blobs=replaced)

    def in_view(self, blobs: Tensor) -> Tensor:
        """Return whether each of these centres (..., 2 or more) lies in the frame."""
        size = blobs.new_tensor(self.basis.shape[::-1])
        return ((blobs[..., :2] + 0.5 - size / 2).abs() <= size / 2).all(-1)

    def mean(self) -> "VortexSet":
        """Return the mean of the samples."""
        return self.with_vector(self.vector().mean(0))

    def vector(self) -> Tensor:
        """Return all parameters: four for each particle, and then the transport's."""
        return torch.cat([self.blobs.flatten(-2), self.transport.flatten(-2)], dim=-1)

    def with_vector(self, vector: Tensor) -> "VortexSet":
        blobs, transport = vector.split([4 * len(self), 2 * TERMS], dim=-1)
        return replace(
            self,
            blobs=blobs.unflatten(-1, (len(self), 4)),
            transport=transport.unflatten(-1, (2, TERMS)),
        )

    def as_float32(self) -> "VortexSet":
        """Return the vortex set in single precision, which is enough for all but the fit."""
        return self.with_vector(self.vector().float())

    def carrying(self, points: Tensor) -> Tensor:
        """Return the velocity of all but the vortices."""
        return self.transport @ self.basis.values(points) + source_velocity(points, self.of(SOURCE))

    def velocity(self, points: Tensor) -> Tensor:
        """Return (..., 2, points) at points (2, points)."""
        return self.carrying(points) + vortex_velocity(points, self.of(VORTEX))

    def curl_and_divergence(self, points: Tensor) -> Tensor:
        (du_dx, dv_dx), (du_dy, dv_dy) = (
            (self.transport @ part).split(1, dim=-2) for part in self.basis.gradients(points)
        )
        vorticity = density(points, self.of(VORTEX)) + dv_dx - du_dy
        return torch.cat([vorticity, density(points, self.of(SOURCE)) + du_dx + dv_dy], dim=-2)

    def values(self, points: Tensor, channels: int) -> Tensor:
        """Return u and v, and as a third channel the divergence."""
        if channels == 2:
            return self.velocity(points)
        return torch.cat([self.velocity(points), self.curl_and_divergence(points)[..., 1:, :]], -2)

    def jacobian(self, points: Tensor, channels: int) -> Tensor:
        """Return the derivatives of `values` by `vector`, as (parameters, channels, points)."""
        own, vortices = source_jacobian(points, self.blobs), self.rows(VORTEX)
        own[vortices, :, :2] = turned(own[vortices, :, :2])
        own[vortices, :, 2] = 0
        terms, (d_dx, d_dy) = self.basis.values(points), self.basis.gradients(points)
        of_u = torch.stack([terms, 0 * terms, d_dx], 1)
        of_v = torch.stack([0 * terms, terms, d_dy], 1)
        return torch.cat([part[:, :channels] for part in (own.flatten(0, 1), of_u, of_v)])

    def advanced(self, duration: float) -> "VortexSet":
        """Return the vortex set after a short time, by the mid-point rule. Sources do not move."""
        blobs, dynamics = self.blobs.clone(), VortexDynamics(self.carrying)
        blobs[self.rows(VORTEX)] = dynamics.midpoint_step(self.of(VORTEX), duration)
        return replace(self, blobs=blobs)

    def path_ends(self, points: Tensor, duration: float) -> tuple[Tensor, Tensor]:
        """Return where the fluid at these points was half this time ago, and where it will be."""
        ends, now = [], self.velocity(points)
        for dt in (-duration / 2, duration / 2):  # One step of RK4, among vortices that move.
            halfway = self.advanced(dt / 2)
            second = halfway.velocity(points + dt / 2 * now)
            third = halfway.velocity(points + dt / 2 * second)
            last = self.advanced(dt).velocity(points + dt * third)
            ends.append(points + dt / 6 * (now + 2 * second + 2 * third + last))
        return ends[0], ends[1]

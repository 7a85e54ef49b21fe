"""Surface quasi-geostrophy, as a model of your own: `torchassim.FourDVar(dynamics=SQG())`."""

import torch


class SQG:
    """The surface buoyancy b is carried by the flow that it induces: ∂b/∂t + u·∇b = κ Δb.

    In Fourier space the stream function is b/|k|, so b is the vorticity over |k|. Any divergent
    part of the velocity is not geostrophic: it carries no buoyancy, and stays as it is.
    """

    def __init__(self, diffusivity=0.0):
        self.diffusivity = diffusivity  # κ, in pixels² per frame.

    def tendency(self, velocity, spacing):
        """Return ∂velocity/∂t for periodic velocities (n, 2, y, x), in pixels and frames."""
        shape, like = velocity.shape[-2:], {"device": velocity.device, "dtype": velocity.dtype}
        ky = 2 * torch.pi * torch.fft.fftfreq(shape[0], spacing[0], **like)[:, None]
        kx = 2 * torch.pi * torch.fft.rfftfreq(shape[1], spacing[1], **like)
        k = torch.hypot(kx, ky)
        gradient = 1j * torch.stack(torch.broadcast_tensors(kx, ky))
        # The velocity (u, v) that a unit mode of buoyancy induces.
        induced = torch.stack([gradient[1], -gradient[0]]) / torch.where(k > 0, k, 1)

        buoyancy_hat = (induced.conj() * torch.fft.rfft2(velocity)).sum(1, keepdim=True)
        drift = velocity.mean((2, 3), keepdim=True)
        geostrophic = drift + torch.fft.irfft2(induced * buoyancy_hat, s=shape)
        slope = torch.fft.irfft2(gradient * buoyancy_hat, s=shape)
        advection_hat = torch.fft.rfft2((geostrophic * slope).sum(1, keepdim=True))
        rate_hat = -advection_hat - self.diffusivity * k**2 * buoyancy_hat
        return torch.fft.irfft2(induced * rate_hat, s=shape)

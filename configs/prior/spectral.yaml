_target_: torchassim.priors.spectral.SpectralPrior

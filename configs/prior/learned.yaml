# null takes the weights in the package. torchassim-train makes others.
_target_: torchassim.LearnedPrior
weights: null

# The keys are the fields of torchassim.StochasticLucasKanade.
_target_: torchassim.StochasticLucasKanade
window: 2.0
window_ratio: 0.7
iterations: 2

# The keys are the fields of torchassim.HornSchunck.
_target_: torchassim.HornSchunck
smoothness: 1.2
warps: 4
iterations: 12

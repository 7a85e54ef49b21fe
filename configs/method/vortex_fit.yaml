# The keys are the fields of torchassim.VortexFit. null is chosen from the data.
_target_: torchassim.VortexFit
vortices: null
sources: null
limit: 32
observation: null
grid_spacing: null

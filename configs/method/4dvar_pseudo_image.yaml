# The keys are the fields of torchassim.FourDVarPseudoImage. null is chosen from the data.
_target_: torchassim.FourDVarPseudoImage
dynamics: null
box: null
modes: null
sources: true
margin: null
grid_spacing: null
noise: null
rotational:
  _target_: torchassim.Spectrum
  rms: null
  length: null
  slope: null
prior: ${prior}
window: 7
overlap: 2
outer_loops: 3
inner_loops: 30
error_bars: true

# A whole simulation of the synthetic fleet. Sweep data.farms and data.days.
defaults:
  - common
  - _self_

model:
  # The same few iterations at every size, so that whole runs can be compared.
  n_components: 2
  max_iter: 3
  tol: 0

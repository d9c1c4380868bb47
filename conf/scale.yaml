# A whole simulation of the synthetic fleet. Sweep data.farms and data.days.
defaults:
  - common
  - _self_

model:
  # The same few iterations at every size, so that whole runs can be compared.
  max_iter: 3
  tol: 0

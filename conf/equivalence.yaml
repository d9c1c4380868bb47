defaults:
  - common
  - _self_

layout:
  # The mixture then models output itself, as in the paper.
  stage: none

protocol:
  # The blind protocol's noise is a deliberate difference, and would hide any other.
  forecast_noise: 0

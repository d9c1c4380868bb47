# Sweep with -m, as in: model.n_components=2,4 'layout.horizons=[1],[1,3,6]' protocol.forecast_noise=0,0.1
defaults:
  - common
  - _self_

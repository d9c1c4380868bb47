# Sweep with -m, as in: layout.stage=none,arcsine,quantile model.n_components=1,2,4 layout.lags=1,3
defaults:
  - common
  - _self_

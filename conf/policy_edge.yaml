# Sweep with -m, as in: layout.stage=quantile,none model.n_components=1,2 options.skipped_days=0,200
defaults:
  - common
  - _self_

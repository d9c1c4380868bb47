# Sweep with -m, as in: options.kind=turbines,limit options.share=0,0.5
defaults:
  - common
  - _self_

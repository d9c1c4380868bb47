# Ten synthetic farms. The shapes and the contenders are under `options`.
defaults:
  - common
  - _self_

# Without data.portfolios, the one portfolio is the whole fleet.
defaults:
  - common
  - _self_

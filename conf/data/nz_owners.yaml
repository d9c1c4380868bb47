# The New Zealand farms in the hands of three owners.
defaults:
  - nz
  - _self_

owners: conf/data/nz_owners.csv

# The New Zealand farms. `vgmm data nz` makes these files.
source: data/nz/hourly.csv
capacities: data/nz/capacities.csv

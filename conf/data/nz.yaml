# The New Zealand farms. `vgmm data nz --out data/nz` makes these files.
source: data/nz/hourly.csv
capacities: data/nz/capacities.csv

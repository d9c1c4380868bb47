# The wind track of the Global Energy Forecasting Competition 2012. docs/weather.md describes it.
source: data/gefcom2012/power.csv
capacities: data/gefcom2012/capacities.csv
weather: data/gefcom2012/weather.csv.gz
test_from: "2010-07-01"

# A row is a day of hours, as in the paper.
periods: 24

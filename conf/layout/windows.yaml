# A row is a sliding window of recent values and their outcomes.

"""Weather forecasts as they arrive: in runs, each with the time at which it was issued."""

"""What weather and bought forecasts share: rows that each have an issue time and a target time."""

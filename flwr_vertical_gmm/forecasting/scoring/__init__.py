"""How good a farm's forecasts were, against its outcomes and its baselines."""

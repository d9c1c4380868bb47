"""A farm's own work: its rows, its local stage, its forecasts and their scores."""

"""A farm's own work: its rows, its local stage, its forecasts, their totals and their scores."""

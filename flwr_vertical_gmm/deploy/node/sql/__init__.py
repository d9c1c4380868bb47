"""A farm's SQL databases: its output in, its forecasts out. SQLAlchemy is an optional extra."""

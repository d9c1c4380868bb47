"""An owner's SQL databases: output in, forecasts out. SQLAlchemy is an optional extra."""

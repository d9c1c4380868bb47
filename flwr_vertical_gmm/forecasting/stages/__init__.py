"""Local stages: what a farm makes of its own series before the mixture sees it."""

"""Reading what an owner has: its farms' output, their weather, and the small tables beside them."""

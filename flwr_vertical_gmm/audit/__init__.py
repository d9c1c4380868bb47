"""Run a federation, and try to rebuild the farms' data from what each party received."""

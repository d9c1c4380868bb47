"""Farms taken together: how their errors move, their totals, and scenarios that belong together."""

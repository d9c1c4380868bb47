"""Rings, shares, masks and sealed envelopes. Nothing here knows of mixtures or Flower."""

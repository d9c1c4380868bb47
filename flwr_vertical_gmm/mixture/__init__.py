"""The plain mathematics of Gaussian mixtures. Nothing here knows of farms or secrets."""

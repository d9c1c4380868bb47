"""Gaussian mixtures over vertically partitioned data, fitted privately on Flower."""

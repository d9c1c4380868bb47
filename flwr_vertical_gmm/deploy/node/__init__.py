"""Runs on a farm's machine: its process, its configuration and its folder."""

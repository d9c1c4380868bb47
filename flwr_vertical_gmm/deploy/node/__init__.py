"""Runs on an owner's machine: its node's process, its configuration and its folder."""

"""The `vgmm` command: arguments in, results out."""

"""The client's side. It runs on a farm's machine, with that farm's data, keys and policy."""

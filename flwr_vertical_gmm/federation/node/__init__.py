"""The client's side. It runs on an owner's machine, with its farms' data, keys and policy."""

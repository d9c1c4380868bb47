"""The strategy's side. It runs on the coordinator's machine, and never imports the node's side."""

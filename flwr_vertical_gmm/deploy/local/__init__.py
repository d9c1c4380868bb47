"""A whole deployment on one machine, with a folder and a process for each party."""

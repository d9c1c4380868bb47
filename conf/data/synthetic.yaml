# The built-in fleet, which needs no file.

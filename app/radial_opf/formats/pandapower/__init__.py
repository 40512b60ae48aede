"""pandapower's JSON, versions 2 and 3, read without pandapower."""

"""Model selection: one loop, and a file for each kind of model that may be proposed."""

"""What every family shares: the optimiser, constraints, linear algebra and errors."""

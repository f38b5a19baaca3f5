"""What a fit gives: estimates, checks, parents, simulations and forecasts."""

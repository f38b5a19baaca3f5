"""The terms that add up to an intensity, each with the priors that are on offer for it."""

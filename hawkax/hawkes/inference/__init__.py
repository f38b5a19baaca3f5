"""The methods, and the search over priors. They serve any list of terms."""

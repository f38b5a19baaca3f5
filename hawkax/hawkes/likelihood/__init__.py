"""Pure log-likelihoods of a design: link functions, quadrature and the quadratic expansion."""

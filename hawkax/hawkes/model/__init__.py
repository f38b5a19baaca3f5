"""The likelihood and its bounds, as pure functions of arrays."""

"""Experiments that run from a config: a function, a grid and seeds in; rows and figures out."""

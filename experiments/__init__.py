"""Benchmarks and reproductions. Each module is run by a file in configs/."""

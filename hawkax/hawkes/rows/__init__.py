"""The rows that events make, and the passes that sum over them."""

"""One record of what the default Hawkes fit does, on every kind of data that it takes."""

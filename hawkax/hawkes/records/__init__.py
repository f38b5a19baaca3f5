"""Events as they were watched: clocks, windows, regions and ties."""

"""From bytes, or a data frame, to cells: one file for each format."""

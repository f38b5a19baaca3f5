"""A module for each file format, whose `read` gives `Cells`, or None for another format's file."""

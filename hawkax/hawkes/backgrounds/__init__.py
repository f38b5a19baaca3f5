"""What the background is: the shapes that a record hints at, and the evidence for each."""

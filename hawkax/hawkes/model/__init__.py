"""The model that users state and differentiate: `Model`, `Process`, and the ELBOs."""

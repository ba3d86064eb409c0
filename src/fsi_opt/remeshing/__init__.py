"""A new mesh for the fluid when its cells degrade, and the state carried over to it."""

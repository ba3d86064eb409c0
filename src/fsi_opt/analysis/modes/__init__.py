"""Eigenmodes about a steady state, and the onset of instability. docs/modes.md has the method."""

"""What `optimize` and `calibrate` share: the bounds, the runs within them, and the check of an optimum."""

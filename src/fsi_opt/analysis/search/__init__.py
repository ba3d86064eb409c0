"""What `optimize` and `calibrate` share: bounded parameters, the runs at them, and the check of an optimum."""

"""Questions asked of a case: gradients, optima, eigenmodes, and the error of its step and its mesh."""

"""The method paper's reduced models, in which each side is projected and SQP still finds the control.

`spaces` builds their bases, and `solver` runs them on the whole mesh. `lspg` goes on to choose a few
weighted cells in `cell_sampling`, and `sampled_solver` runs it on those alone.
"""

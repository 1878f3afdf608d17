"""The solvers. Each method defines one step, and one driver runs the loop, the stopping test and the checkpoints."""

"""The reductor of a nonlinear time loop: a POD-greedy method on the structured basis of a linear loop, with a cubature."""

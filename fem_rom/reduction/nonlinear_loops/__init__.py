"""The reductor of a nonlinear time loop: POD-greedy, on the structured basis of a linear loop, with a cubature."""

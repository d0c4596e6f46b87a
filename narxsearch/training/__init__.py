"""The paper's training of one class: least squares, the feasible set and scenarios."""

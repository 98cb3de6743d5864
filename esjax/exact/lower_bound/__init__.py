"""A lower bound on the optimum: a Lagrangian relaxation, solved by cutting planes."""

"""The paper: levels, the constraint, its update rules, and the score of what they reach."""

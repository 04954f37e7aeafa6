"""The right answers: the one-step optimum, the exact optimum and the bound."""

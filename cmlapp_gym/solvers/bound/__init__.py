"""A proven bound on every policy's expected profit. docs/solvers.md derives it."""

"""Backward induction over every state of a small market.

A state is a vector of added sales, and a *level* holds those of one sum. All steps of a state are solved in a row, from
the level above, and each search starts from the display of the step after it. So the value needs two levels in memory.

Where conversions are hidden, a state also counts each such product's *misses*: its picks that did not sell. With q̂ the
posterior mean, a pick is worth q̂·(r + V(one more sale)) + (1 − q̂)·V(one more miss) − V, so a backup is still a
one-step problem. Hidden appeals leave no finite state.
"""

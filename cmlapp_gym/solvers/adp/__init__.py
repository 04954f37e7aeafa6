"""Approximate dynamic programming, for markets that have too many states to solve.

A small network estimates the value V(d, t) of each state. A sale moves the state by one count, so a backup needs only
N + 1 of those: the shadow prices V(d + e_i, t + 1) − V(d, t + 1) go into the one-step optimum as its bonus, and the
expectation over the pick is exact. The policy shows that optimum, and the network is fitted to the policy's backups.

Read ``network.py``, ``outlook.py``, ``exploring.py`` and ``fitting.py``, in that order. Only fitting needs PyTorch.
"""

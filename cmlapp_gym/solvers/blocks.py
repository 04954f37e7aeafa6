"""Blocks of steps or counts: single ones at first, then ever wider."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints


def block_edges(total: int, growth: float, shortest: int = 1, longest: float = np.inf) -> Ints:
    """Edges from 0 to ``total``. Each block spans the share ``growth`` of all before it, within the limits."""
    edges = [0]
    while edges[-1] < total:
        edges.append(min(total, edges[-1] + max(shortest, int(min(longest, growth * edges[-1])))))
    return np.array(edges)


def even_edges(total: int, most: int) -> Ints:
    """Edges from 0 to ``total``, of at most so many blocks of about one length."""
    return np.unique(np.linspace(0, total, most + 1).round().astype(np.int64))


def centres(edges: Ints | Floats) -> Floats:
    return (edges[..., :-1] + edges[..., 1:] - 1) / 2

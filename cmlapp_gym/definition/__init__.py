"""The market in plain array code. Start with ``market.py``, which is the paper's model.

Each option has a short file of its own: other ``customers``, ``segments``, pins and caps in ``rules``, ``draws``,
and the ``evidence`` on a hidden draw. ``actions`` and ``observations`` say what an agent does and sees.

Nothing here is compiled, and all of it runs on NumPy or JAX arrays. The JAX environment and users' own customers are
built on it. ``kernels/`` says the same for speed, and tests hold the two together.
"""

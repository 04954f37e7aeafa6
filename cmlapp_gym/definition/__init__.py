"""The market in plain array code. Start with ``market.py``.

Nothing here is compiled, and all of it runs on NumPy or JAX arrays. The JAX environment and users' own customers are
built on it. ``kernels/`` says the same for speed, and tests hold the two together.
"""

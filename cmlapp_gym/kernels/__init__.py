"""The compiled mathematics that all features share.

- Kernels check no bounds and allocate nothing. Callers do both, and pass each kernel one set of types.
- Draws, segments and house rules are arguments that may be None. numba compiles apart for that, so a plain market runs
  none of their code.
- Kernels are serial and release the GIL. ``runtime/threads.py`` runs them side by side, because numba's own threading
  layers abort after a fork or under concurrent calls.
- Work is cut into pieces that do not depend on the number of threads, and each world has its own counter of random
  numbers. So results do not depend on the threads, and Python hears Ctrl-C between pieces.
"""

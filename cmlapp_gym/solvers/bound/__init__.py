"""A proven bound on every policy's expected profit. docs/solvers.md derives it.

toll    what a product pays for a pick or a slot
band    a range of z, the reciprocal of the choice denominator, that has tolls of its own
offer   one choice that is open to a product: a slot, and an end of a band
member  a product that takes part in the search for tolls
block   a run of steps that is treated as one; a *bin* is such a run of sales counts
"""

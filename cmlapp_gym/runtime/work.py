"""The unit of every budget: *work*, which is about a nanosecond of one core.

Work is counted and never timed, so that no result depends on speed. These are the rough costs of its kinds.
"""

SECOND = 1e9
BACKUP = 4  # of one state, for each product
OFFER = 2  # weighed in the bound's recursion
WEIGHED_SLOT = 1.5  # of a listed display, for one segment
TRIED_IN_A_SLOT = 0.7  # a product, for one segment, in the search for one display for all
PATH_STEP = 8  # one slot through one block of a mean path
ARRAY_ENTRY = 2  # in a pass of NumPy over the products
ASKED_ENTRY = 10  # a product or a slot, in a row that the function of other customers is asked about
GLANCE = 0.5  # of a rollout at one product, for one customer

"""How the Whittle index is computed, and the policies that serve by it. Read in this order:

policy          ``WhittlePolicy`` and ``LoadAwarePolicy``
rule            choosing by the index, inside the compiled loop
table           the index on a grid of beliefs and queues, filled on demand
arm             one class alone: the index at one belief, to a tolerance
stopping        the optimal stopping problem behind it, and ``stages``, its grid of beliefs
ladder          an exact shortcut for symmetric two-point classes
queue_grid      what happens to the queue between two completions
interpolation   reading between the nodes of a grid
"""

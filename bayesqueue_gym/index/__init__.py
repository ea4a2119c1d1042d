"""How the Whittle index is computed, and the policies that serve by it. Read in this order:

policy          ``WhittlePolicy`` and ``LoadAwarePolicy``
odds            choosing by the index inside the compiled loop, for known and two-point rewards
rule            the same for any class, among the ``rivals``, by a ``ladder`` of readings
lookup          reading the tables there, with an estimate of the error, on grids of ``nodes``
table           filling them on demand
solver          the indices of an ``arm``, which is one class alone, to a tolerance
stopping        one backward pass, for a pack of charges
stages          the beliefs that a pass visits, and ``jumps``, the moves between them
queue_grid      what happens to the queue between two completions
bounded_queue   the same for a class that loses customers
roots           from the passes' samples to the charge that is the index
"""

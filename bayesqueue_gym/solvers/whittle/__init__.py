"""How the Whittle index is computed, for ``agents.whittle``. Read in this order:

odds_table           choosing by the index in the compiled loop, for known and two-point rewards
rule                 the same for any class: among the ``candidates``, at a rising ``fidelity``
lookup               reading the tables there, by ``interpolation`` with an estimate of the error
table                filling them on demand
solver               the indices of an ``arm``, which is one class alone, to a tolerance
optimal_stopping     one backward pass, for a pack of charges
stages               the beliefs that a pass visits, and the ``belief_transitions`` between them
queue_grid           what happens to the queue between two completions
bounded_queue        the same for a class that loses customers
root_finding         from the passes' samples to the charge that is the index
rate_rule            the index of an unknown service rate, from ``rate_table`` and ``rate_solver``
"""

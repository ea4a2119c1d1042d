"""What can be computed of a scenario without simulating a policy.

mdp           the queues as a Markov decision process, with value iteration and policy iteration
clairvoyant   the scheduler who knows the truth, and each step's regret against it
whittle       Whittle's index
optimum       the least regret of any policy that must learn, certified or bounded

The policies that act on these results are in ``agents``.
"""

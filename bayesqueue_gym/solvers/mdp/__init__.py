"""The queues and servers as a finite Markov decision process, and its solvers.

decision_process   the states, actions, transitions and rewards
value_iteration    the usual solver
policy_iteration   the solver for large networks
state_index        finds a running episode's state in a solved table
"""

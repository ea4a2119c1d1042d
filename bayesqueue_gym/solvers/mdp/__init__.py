"""The queues and servers as a finite Markov decision process, and its solvers.

state_space        the list of states
decision_process   their actions, transitions and costs, with no discounting
discounted         the same process under the discount factor
value_iteration    the usual solver
policy_iteration   the solver for large networks
state_index        finds a running episode's state in a solved table
"""

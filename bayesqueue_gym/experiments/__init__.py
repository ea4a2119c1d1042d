"""Running many policies and scenarios.

catalogue   the policies by name, and the jobs that compile all of them
sweeps      a user's grid of experiments, on local processes or on a cluster
studies     the paper's figures, and our own studies
"""

"""The long-run optimum: the highest reward rate, with no discounting. Read in this order:

interface          what is known of a solved scenario
priority           the closed form for plain queues
policy_iteration   the solver for one truth, on a finite set of states
certify            one part of a network: its two bounds, and how far its queues must reach
tabled             the parts joined, with their policy
solving            which of the two kinds a scenario gets
"""

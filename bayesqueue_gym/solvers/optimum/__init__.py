"""How the optimal regret is certified, for ``agents.optimum``. Read in this order:

certify             the bracket: solve a grid, simulate its policy, and grow the grid
state_grid          the finite set of states, and ``belief_grid``, each unknown's part of it
grid_policy         what both dynamic programmes offer: a lower bound, a rule and a control variate
control_variate     why the table makes the upper end sharp
belief_table        reading a table between the nodes of its beliefs
general_programme   the programme for any scenario, and ``general_policy``, its rule and control
plain_programme     a faster one for the paper's model, and ``plain_policy`` likewise
relaxation          a bound beyond the programmes, from each ``subproblem`` alone
hindsight           another, from each episode's ``hindsight_induction``
bounds              the best of these that a scenario allows
"""

"""How the optimal regret is certified, and the policy that attains it. Read in this order:

policy        ``ExactDPPolicy``
certify       the bracket: solve a ``grid_policy``, simulate it, and grow the grid
state_grid    the finite set of states, and ``belief_grid``, each class's part of it
bellman       the dynamic programme on one grid, which gives the lower end
guide         reading its table at any state
lookahead     the rule that the table gives
control       the table as a control variate, which makes the upper end sharp
chart         the same programme for other queues and for factors, and ``chart_rule``, its uses
relaxation    a bound beyond the programme, from each ``priced_class`` alone
bounds        the best of these that a scenario allows
"""

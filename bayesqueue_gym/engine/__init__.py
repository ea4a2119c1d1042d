"""The simulator, in compiled code. It steps many episodes of a scenario side by side.

state           the records that hold a scenario's constants and its running episodes
constants       fills in the first of those
choices         a step's action, by the decisions in the table of events
dynamics        a step's event and its costs, by the same table
chances         the chances of those events, and the means that follow
learning        a step's reward and Bayes' rule. ``dispatch`` finds a family's formulas
wrong_beliefs   the second belief of a scheduler whose prior is wrong
starting        the start of an episode
observing       observations and masks
clock           the time of day
episodes        the seeds and lengths of a set of episodes
"""

"""The clairvoyant: a scheduler that knows the truth, and against whom regret is measured.

yardstick     which kind a scenario has, its value, and what a run needs of it
ranking       with the paper's queues it is a priority rule, and each step's loss has a formula
closed_form   the averages of those formulas
tables        otherwise it is a dynamic programme for each truth
moves         that programme's states and moves, and ``iteration``, which solves it
worlds        the truths that get a table
reading       each step's loss from the tables, in compiled code
"""

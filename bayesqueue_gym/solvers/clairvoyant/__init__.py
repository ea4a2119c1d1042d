"""The clairvoyant: a scheduler that knows the truth, and against whom regret is measured.

solving              which clairvoyant a scenario has, and its value
interface            what both kinds offer
priority_rule        with the paper's queues it is a priority rule. ``closed_form`` has the averages
                     of its formulas, and ``closed_form_regret`` each step's regret
tabled               otherwise it is a dynamic programme for each truth and each part of a network
tables               solving one part's decision process, for each of its ``hypotheses``
tabled_regret        reading the tables in compiled code
"""

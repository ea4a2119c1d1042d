"""Showing a policy what a user's wrappers would show it, for ``evaluate`` and ``Scheduler`` alike.

stack    takes an environment apart, into its ``layers`` and one of our environments, the *core*
copies   copies it over a ``proxy`` for the core, which shows our episodes and logs the actions
player   holds each shortcut against a whole copy, and plays a policy
"""

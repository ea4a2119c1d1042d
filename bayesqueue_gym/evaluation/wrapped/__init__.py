"""Scoring a policy through a user's wrappers.

``stack`` reads the wrappers off an environment. ``replicas`` copies them over *taps*: environments
that are seeded with the evaluator's episodes and log the actions that reach them. The evaluator
replays those actions in its own lanes, so a wrapped policy meets the same luck as any other.
"""

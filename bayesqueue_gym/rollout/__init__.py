"""Running many episodes of a policy on common random numbers, and keeping their accounts."""

"""Running a policy on a real system's events."""

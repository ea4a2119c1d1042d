"""Policies by name, as the command line and sweep files give them."""

"""Sweeps: many scenarios, policies and seeds from one file, run into one folder."""

"""What a scenario is: its files, its network, its table of events and its reward families."""

"""Files, threads, processes, progress bars and limits."""

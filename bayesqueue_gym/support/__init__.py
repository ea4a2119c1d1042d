"""What every part may use: arrays, intervals, files, threads, limits, and plain drawing."""

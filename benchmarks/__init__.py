"""Speed and memory, as ratios to statsmodels in the same run. Run with `make bench`."""

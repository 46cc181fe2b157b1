"""The estimators, one to a file, each written to read like its paper."""

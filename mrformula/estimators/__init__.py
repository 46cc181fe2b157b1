"""The estimators, each a function of case weights and written to read like its paper."""

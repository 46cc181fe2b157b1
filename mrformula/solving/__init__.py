"""The steps that estimators are written in, for a batch of case weights at once."""

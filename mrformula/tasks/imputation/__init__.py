"""Multiple imputation from donors: Chen and Haziza (2019)."""

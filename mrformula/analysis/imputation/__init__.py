"""Multiple imputation: drawing donors, and pooling fits by Rubin's rules."""

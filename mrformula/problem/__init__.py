"""From columns and formulas to the checked arrays that estimators work on."""

"""Plots. Series differ in marker or line as well as colour, so none depends on colour vision."""

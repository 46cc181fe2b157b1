"""The kinds of question, each with its own options and its own problem."""

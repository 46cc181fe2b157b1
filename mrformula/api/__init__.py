"""The entry points: each checks its arguments and passes them down the layers."""

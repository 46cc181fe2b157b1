"""The ACTG 175 trial, two simulated trials, the papers' designs, and a way to make gaps."""

from mrformula.datasets.actg175 import load_actg175
from mrformula.datasets.amputation import ampute
from mrformula.datasets.longitudinal import simulate_longitudinal_trial
from mrformula.datasets.papers import (
    simulate_han,
    simulate_han_wang_song,
    simulate_kang_schafer,
    simulate_wang,
)
from mrformula.datasets.trial import load_simulated_trial, simulate_trial

__all__ = [
    "ampute",
    "load_actg175",
    "load_simulated_trial",
    "simulate_han",
    "simulate_han_wang_song",
    "simulate_kang_schafer",
    "simulate_longitudinal_trial",
    "simulate_trial",
    "simulate_wang",
]

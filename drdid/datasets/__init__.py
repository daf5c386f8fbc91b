"""Bundled data, and simulated designs whose true effects are known."""

from drdid.datasets.minimum_wage import card_krueger
from drdid.datasets.simulated import Truth, simulate, simulate_joint, simulate_staggered, truth
from drdid.datasets.states import simulate_states
from drdid.datasets.wage_floor import simulate_minimum_wage

__all__ = [
    "Truth",
    "card_krueger",
    "simulate",
    "simulate_joint",
    "simulate_minimum_wage",
    "simulate_staggered",
    "simulate_states",
    "truth",
]

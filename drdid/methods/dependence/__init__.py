"""The dependence of two outcomes: Algorithm 2, with its influence functions."""

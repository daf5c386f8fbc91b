"""Distribution regression: Algorithm 1, with its penalty, tails and influence functions."""

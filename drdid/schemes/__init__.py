"""Sources of uncertainty: refits, multipliers on influence functions, and placebos."""

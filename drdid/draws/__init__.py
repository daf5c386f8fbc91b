"""Make draws of each comparison: by refitting, by influence functions, or from placebos."""

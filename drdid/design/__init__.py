"""Cut the checked columns into cells, thresholds and two-by-two comparisons."""

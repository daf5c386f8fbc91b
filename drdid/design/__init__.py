"""Cut the checked columns into cells, thresholds and comparisons."""

"""Links, Newton's method and sums over rows. Nothing here knows of differences in differences."""

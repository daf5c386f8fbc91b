"""Result objects, statistics of a distribution, and storage."""

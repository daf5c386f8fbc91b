"""Share work among cores."""

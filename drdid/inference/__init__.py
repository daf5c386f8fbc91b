"""Turn estimates and their draws into intervals, bands and tests."""

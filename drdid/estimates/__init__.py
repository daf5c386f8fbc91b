"""Hold estimates and their draws compactly, without the data."""

"""Checks that change no number: each is a small function with one message."""

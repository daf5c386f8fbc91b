"""Draws, intervals, bands and tests."""

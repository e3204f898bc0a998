"""Runs in whole people, with chance."""

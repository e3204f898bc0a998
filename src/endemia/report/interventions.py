"""Scenarios and policies in words."""

"""Scenarios and policies."""

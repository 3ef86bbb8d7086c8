"""Repeat observations made into one map."""

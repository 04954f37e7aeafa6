"""Scores on the benchmark's tasks."""

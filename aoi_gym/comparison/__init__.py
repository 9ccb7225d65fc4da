"""Policies by name, several side by side, and their tables and plots."""

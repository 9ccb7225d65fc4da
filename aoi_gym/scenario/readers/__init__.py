"""Readers of scenario files and link logs."""

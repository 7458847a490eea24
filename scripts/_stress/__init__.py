"""Harsh made scans, on which the warnings are held against the truth."""

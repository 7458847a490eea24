"""Scans with known errors."""

"""Siemens raw data, from VB to XA."""

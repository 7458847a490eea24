"""Pulseq sequences, which tell what the lines of a scan are."""

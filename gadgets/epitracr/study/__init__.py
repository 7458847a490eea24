"""Batches, and the BIDS tree that they fill."""

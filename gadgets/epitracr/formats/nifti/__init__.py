"""4D NIfTI series with their BIDS sidecars and tables of frames."""

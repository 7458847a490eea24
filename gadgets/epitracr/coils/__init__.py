"""The receive array: whitening, compression, sensitivities, unfolding and combination."""

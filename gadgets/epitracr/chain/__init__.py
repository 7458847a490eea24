"""The gadgets: small stages from one iterator to another, joined in `pipeline`."""

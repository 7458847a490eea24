"""Read the encoding of a multiband scan from its lines, since no converter states it."""

"""Scans with known errors, computed as direct Fourier sums and without any of the reconstruction's operators."""

from epitracr.simulate.protocol import (
    Coils,
    Converter,
    Diffusion,
    Errors,
    Multiband,
    Navigators,
    PhaseEncoding,
    Protocol,
    Readout,
    Reference,
    Slices,
    Subject,
)
from epitracr.simulate.scan import SimulatedScan, simulate
from epitracr.simulate.truth import Truth

__all__ = [
    "Coils",
    "Converter",
    "Diffusion",
    "Errors",
    "Multiband",
    "Navigators",
    "PhaseEncoding",
    "Protocol",
    "Readout",
    "Reference",
    "SimulatedScan",
    "Slices",
    "Subject",
    "Truth",
    "simulate",
]

"""Ghost-free EPI images with EPI-TrACR."""

__version__ = "0.1.0"

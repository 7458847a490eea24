"""The demo: a simulated series through a server, and its picture."""

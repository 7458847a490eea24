"""How a scan's lines are read: sampling pattern, shots, readout timing, slice groups and each vendor's habits."""

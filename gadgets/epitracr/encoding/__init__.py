"""The operators: readout, segmented FFT, phase and SENSE."""

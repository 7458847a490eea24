# EPI-TrACR as published: the alternating algorithm, the linear error model and the SENSE image. Slow.
version: 1
correction:
  method: tracr-paper
  model: linear
  drift: false
coils:
  max_snr_loss: 0
output:
  combine: sense

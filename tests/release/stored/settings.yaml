# Settings for epitracr. Use a copy with --config FILE; whatever it leaves out keeps its default.
version: 1

# How the delays and phases of the echo sets are found.
correction:
  # tracr: EPI-TrACR in one pass. tracr-paper: the published alternating algorithm. navigator: the
  # navigators of every shot. calibrated: the first navigators, held for the run. page: phased array
  # ghost elimination. none: no correction.
  # Takes: tracr | tracr-paper | navigator | calibrated | page | none
  method: tracr-paper
  # Where a slice's first fit starts. auto: a global search, helped by navigators if there are any.
  # zero: use no navigators. navigator: the navigators alone, which must exist.
  # Takes: auto | zero | navigator
  init: auto
  # Start each fit from the slice's previous estimates.
  warm_start: true
  # The error model of tracr. linear: a delay and a phase for each echo set, as in the paper.
  # nonlinear: also timing on the ramps and a curved phase along the readout. full: also a phase
  # along phase encode. auto: those terms of full that the data support.
  # Takes: auto | linear | nonlinear | full
  model: linear
  # Remove frequency drift, measured by the navigators against the slice's first repetition.
  drift: false
  # The share of k-space along each axis from which delays and phases are estimated. The image
  # always uses all of it.
  # Takes: at least 0.05, at most 1
  truncate: 1.0
  # Triangular basis functions along the echo train. Above 1, tracr lets delay and phase vary from
  # echo to echo.
  # Takes: at least 1, at most 16
  train_knots: 1
  # Let tracr find one estimate for all slices of a repetition. Images then wait for the
  # repetition's last slice.
  joint_slices: false

# What is done to the receive channels.
coils:
  # Whiten the channels if there is a noise measurement.
  whiten: true
  # The mean loss of SNR in the object, in percent, that coil compression may cost. 0 keeps every
  # channel.
  # Takes: at least 0, at most 20
  max_snr_loss: 0.0

# Overrides for what the lines or the header get wrong or leave out.
scan:
  # Shots per image. Empty: told from the lines.
  # Takes: at least 1, at most 64
  shots: 2
  # The readout direction of each line. flags: from the reverse flag. forward-first and
  # reversed-first: alternating along each shot. flyback: always forward. auto: the flags, or
  # forward-first for GE's lines, which have none.
  # Takes: auto | flags | forward-first | reversed-first | flyback
  polarity: auto
  # Whether the converter has already flipped the samples of reversed lines. Empty: only for GE.
  flipped:
  # The line counter at the centre of k-space. Empty: from the lines or header.
  # Takes: at least 0
  centre_line:
  # Rise time of the readout gradient; 0 for a flat readout. Empty: the header's.
  # Takes: at least 0
  ramp_up_us:
  # Flat top of the readout gradient. Empty: the header's.
  # Takes: at least 0
  flat_top_us:
  # Fall time of the readout gradient. Empty: the header's, or the rise time.
  # Takes: at least 0
  ramp_down_us:
  # Time between samples. Empty: the header's.
  # Takes: above 0
  dwell_us:
  # Correct ramp samples for a FOV that is off centre along the readout. auto: wherever the header
  # or the settings give a trapezoid.
  # Takes: auto | on | off
  off_centre: auto

# The images.
output:
  # adaptive: weights from the coils' local covariance, which unfold like GRAPPA. sense: the paper's
  # least-squares image. rss: root sum of squares of the corrected coil images.
  # Takes: adaptive | sense | rss
  combine: sense
  # auto: float32 in files and uint16 to a scanner.
  # Takes: auto | float32 | uint16 | complex64
  dtype: uint16
  # How the missing side of k-space is filled. homodyne and pocs are sharper.
  # Takes: zero-fill | homodyne | pocs
  partial_fourier: zero-fill
  # plain: as an inverse FFT gives it. turned: both in-plane axes reversed. auto: turned for Siemens
  # data.
  # Takes: auto | plain | turned
  orientation: auto
  # combine: one image from all averages. separate: one image for each.
  # Takes: combine | separate
  averages: combine

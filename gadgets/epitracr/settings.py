"""Every setting, with its default and meaning. `configuration` reads them from text."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class CorrectionSettings(_Section):
    """How the delays and phases of the echo sets are found."""

    method: Literal["tracr", "tracr-paper", "navigator", "calibrated", "page", "none"] = Field(
        default="tracr",
        description="tracr: EPI-TrACR in one pass. tracr-paper: the published alternating algorithm. "
        "navigator: the navigators of every shot. calibrated: the first navigators, held for the run. "
        "page: phased array ghost elimination. none: no correction.",
    )
    init: Literal["auto", "zero", "navigator"] = Field(
        default="auto",
        description="Where a slice's first fit starts. auto: a global search, helped by navigators if there are any. "
        "zero: use no navigators. navigator: the navigators alone, which must exist.",
    )
    warm_start: bool = Field(default=True, description="Start each fit from the slice's previous estimates.")
    model: Literal["auto", "linear", "nonlinear", "full"] = Field(
        default="auto",
        description="The error model of tracr. linear: a delay and a phase for each echo set, as in the paper. "
        "nonlinear: also timing on the ramps and a curved phase along the readout. "
        "full: also a phase along phase encode. auto: those terms of full that the data support.",
    )
    drift: bool = Field(
        default=True,
        description="Remove frequency drift and breathing against the slice's first repetition. They are measured by "
        "the navigators, and by tracr also from the image's phase, unless the model is linear.",
    )
    shot_field: bool = Field(
        default=True,
        description="Let tracr fit a smooth field or diffusion phase for each shot, where the data support one. "
        "The linear model has none.",
    )
    off_resonance: Literal["keep", "remove"] = Field(
        default="keep",
        description="What becomes of the shift along phase encode that a slice's mean off-resonance causes. "
        "remove: take it off as the first navigators measure it, as Gadgetron's EPICorr does.",
    )
    truncate: float = Field(
        default=1.0,
        ge=0.05,
        le=1.0,
        description="The share of k-space along each axis from which delays and phases are estimated. "
        "The image always uses all of it.",
    )
    train_knots: int = Field(
        default=1,
        ge=1,
        le=16,
        description="Triangular basis functions along the echo train. Above 1, tracr lets delay and phase "
        "vary from echo to echo.",
    )
    joint_slices: bool = Field(
        default=False,
        description="Let tracr find one estimate for all slices of a repetition. "
        "Images then wait for the repetition's last slice.",
    )


class CoilSettings(_Section):
    """What is done to the receive channels."""

    whiten: bool = Field(default=True, description="Whiten the channels if there is a noise measurement.")
    max_snr_loss: float = Field(
        default=0.5,
        ge=0.0,
        le=20.0,
        description="The mean loss of SNR in the object, in percent, that coil compression may cost. "
        "0 keeps every channel.",
    )


class ScanSettings(_Section):
    """Overrides for what the lines or the header get wrong or leave out."""

    shots: int | None = Field(default=None, ge=1, le=256, description="Shots per image. Empty: told from the lines.")
    acceleration: int | None = Field(
        default=None,
        ge=1,
        le=8,
        description="The acceleration of a scan whose lines are numbered without gaps, as GE's are. "
        "Empty: the spacing of the lines.",
    )
    polarity: Literal["auto", "flags", "forward-first", "reversed-first", "flyback"] = Field(
        default="auto",
        description="The readout direction of each line. flags: from the reverse flag. forward-first and "
        "reversed-first: alternating along each shot. flyback: always forward. "
        "auto: the flags, or forward-first for GE's lines, which have none.",
    )
    flipped: bool | None = Field(
        default=None,
        description="Whether the converter has already flipped the samples of reversed lines. Empty: only for GE.",
    )
    centre_line: int | None = Field(
        default=None, ge=0, description="The line counter at the centre of k-space. Empty: from the lines or header."
    )
    ramp_up_us: float | None = Field(
        default=None, ge=0, description="Rise time of the readout gradient; 0 for a flat readout. Empty: the header's."
    )
    flat_top_us: float | None = Field(
        default=None, ge=0, description="Flat top of the readout gradient. Empty: the header's."
    )
    ramp_down_us: float | None = Field(
        default=None, ge=0, description="Fall time of the readout gradient. Empty: the header's, or the rise time."
    )
    dwell_us: float | None = Field(default=None, gt=0, description="Time between samples. Empty: the header's.")
    off_centre: Literal["auto", "on", "off"] = Field(
        default="auto",
        description="Correct ramp samples for a FOV that is off centre along the readout. "
        "auto: wherever the header or the settings give a trapezoid.",
    )


class MultibandSettings(_Section):
    """Overrides for how simultaneous slices are encoded. `epitracr info` says what is found without them."""

    factor: int | None = Field(
        default=None,
        ge=1,
        le=16,
        description="Slices that are excited at once. With 1, the first volume does not wait for the next to begin. "
        "Empty: the header's, or found from the lines.",
    )
    groups: Literal["auto", "position", "centre", "counter", "number"] = Field(
        default="auto",
        description="What names the group of collapsed lines. position: they lie at one of its slices. centre: they "
        "lie in its middle. counter: they have the counter of one of its slices. number: their slice counter counts "
        "the groups from the lowest up. auto: whichever fits the lines.",
    )
    shift: int | None = Field(
        default=None,
        ge=-64,
        le=64,
        description="The CAIPI shift. With 3, each band is moved by FOV / 3 against the band below, down "
        "the rows of a plain inverse FFT; with -3 the other way; with 0 not at all. Empty: found from the lines.",
    )
    reference_shifted: bool | None = Field(
        default=None,
        description="Whether the reference has the CAIPI shift already, as CMRR's has. Empty: found from the lines.",
    )


class OutputSettings(_Section):
    """The images."""

    combine: Literal["adaptive", "sense", "rss"] = Field(
        default="adaptive",
        description="adaptive: weights from the coils' local covariance, which unfold like GRAPPA. "
        "sense: the paper's least-squares image. rss: root sum of squares of the corrected coil images.",
    )
    dtype: Literal["auto", "float32", "uint16", "complex64"] = Field(
        default="auto", description="auto: float32 in files and uint16 to a scanner."
    )
    partial_fourier: Literal["zero-fill", "homodyne", "pocs"] = Field(
        default="zero-fill", description="How the missing side of k-space is filled. homodyne and pocs are sharper."
    )
    orientation: Literal["auto", "plain", "turned"] = Field(
        default="auto",
        description="plain: as an inverse FFT gives it. turned: both in-plane axes reversed. "
        "auto: turned for Siemens data.",
    )
    averages: Literal["combine", "separate"] = Field(
        default="combine", description="combine: one image from all averages. separate: one image for each."
    )
    phase: bool = Field(
        default=False,
        description="Keep the phase. NIfTI and DICOM get a series of magnitudes and one of phases; "
        "MRD images are complex, whatever the dtype.",
    )
    partial_volume: Literal["keep", "drop"] = Field(
        default="keep",
        description="What becomes of a last volume that lacks images, as when a scan is stopped by hand. "
        "With drop, each volume waits for the next to begin.",
    )
    patient: bool = Field(
        default=True, description="Copy the header's patient, study and site fields into DICOM files."
    )


class Settings(_Section):
    """All settings of a reconstruction."""

    correction: CorrectionSettings = CorrectionSettings()
    coils: CoilSettings = CoilSettings()
    scan: ScanSettings = ScanSettings()
    output: OutputSettings = OutputSettings()
    multiband: MultibandSettings = MultibandSettings()

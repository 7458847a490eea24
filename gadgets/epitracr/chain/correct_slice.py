"""The state of one slice over a run: its calibration, its frequency and the operators for its lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epitracr.coils.unfolding import Unfolder
from epitracr.data.arrays import Complex, Real, phasor, sum_of_squares
from epitracr.data.frame import Frame
from epitracr.data.kspace import KSpace
from epitracr.data.result import Corrected, CorrectedLines, Estimates
from epitracr.encoding.readout import mix_coils, readout_operator, to_kspace
from epitracr.encoding.segmented import Segments
from epitracr.errors import InputError
from epitracr.settings import Settings
from epitracr.tracr.autocalibration import Model
from epitracr.tracr.calibration import Calibration, Plan, Sources, calibrate
from epitracr.tracr.damage import require_signal
from epitracr.tracr.ghost import Background, object_mask
from epitracr.tracr.higher_order import ALONG_X, POWERS
from epitracr.tracr.navigators import FrequencyTracker, navigator_errors, navigator_lines
from epitracr.tracr.one_pass import DELAY, PHASE, Evidence, corrections, wrap
from epitracr.tracr.operators import Operators
from epitracr.tracr.reference import reference_lines
from epitracr.tracr.tracking import Verdict
from epitracr.tracr.train import train_corrections

_MODELS = {
    "auto": Model(tuple(POWERS), lag=True),
    "linear": Model(),
    "nonlinear": Model(ALONG_X, lag=True, keep_all=True),
    "full": Model(tuple(POWERS), lag=True, keep_all=True),
}


def plan_for(settings: Settings, *, all_coils: bool) -> Plan:
    """Translate the settings for the calibration, which every method needs for its coil maps."""
    correction = settings.correction
    return Plan(
        model=_MODELS[correction.model if correction.method == "tracr" else "linear"],
        navigators=correction.init != "zero",
        search=correction.init != "navigator",
        snr_loss=0.0 if all_coils or settings.output.combine == "rss" else settings.coils.max_snr_loss / 100,
    )


@dataclass(frozen=True, eq=False)
class Observation:
    """One frame in its slice's virtual coils. Each array is computed when a method first asks for it."""

    frame: Frame
    calibration: Calibration
    operators: Operators
    mixed: Complex
    drift: float
    navigator_lines: Complex | None
    guess: Real
    """The slice's latest errors."""
    calibrated: bool
    """Whether the slice was calibrated on this frame."""
    strength: float
    """The frame's energy over that of the calibration frame."""
    damage: tuple[str, ...]
    """Warnings of faults in its samples."""

    @property
    def calibration_errors(self) -> Real:
        """The calibration's errors, or the latest ones if this frame has other echo sets."""
        errors = self.calibration.fit.errors
        return errors if errors.shape == self.guess.shape else self.guess

    @cached_property
    def hybrid(self) -> Complex:
        """The hybrid lines, without the frequency drift."""
        hybrid = self.operators.operator(self.mixed, self.frame.kspace.echoes)
        if self.drift:
            hybrid *= phasor(-self.drift * self.operators.echo_from_centre)[:, None, None]
        return hybrid

    @cached_property
    def folded(self) -> Complex:
        """[cell, x, set, coil]"""
        return self.operators.segments.fold(self.hybrid)

    @cached_property
    def central(self) -> Complex:
        """The hybrid lines from which the errors are estimated."""
        return self.operators.central(self.hybrid, self.guess)

    @cached_property
    def evidence(self) -> Evidence:
        """What the frame says about its errors."""
        sense = self.operators.sense
        folded = sense.segments.fold(self.central) if self.operators.truncated else self.folded
        return sense.evidence(folded, sense.project(folded))

    def navigators(self) -> Real | None:
        """Return the errors that the frame's navigators show, if it has usable ones."""
        echoes = self.frame.kspace.navigators
        if echoes is None or self.navigator_lines is None:
            return None
        return navigator_errors(self.navigator_lines, echoes, self.operators.segments.sets)


class Slice:
    """Calibrates on a slice's first frame, then turns its frames into observations and those into images."""

    def __init__(self, frame: Frame, settings: Settings, plan: Plan, sources: Sources) -> None:
        self._settings, self._plan = settings, plan
        kspace = frame.kspace
        self.position: Real = frame.heads["position"][0].astype(np.float64)
        self.segments = Segments.of(kspace.echoes.ky, kspace.echoes.sets, kspace.rows)
        self.calibration = calibrate(kspace, self.segments, plan, sources)
        self.sound = False
        """Whether the frame that it was calibrated on had no damage."""
        self._first_strength = 0.0
        self._shape = _shape(kspace)
        self._operators: dict[bytes, Operators] = {}
        self._frequency = FrequencyTracker()
        self._errors = {self.segments.sets.tobytes(): self.calibration.fit.errors}
        rows = np.arange(kspace.rows) * self.segments.rows // kspace.rows
        self._background = Background(object_mask(self.calibration.fit.magnitude)[rows])
        self._reference_sent: KSpace | None = None

    def fits(self, frame: Frame) -> bool:
        """Tell whether a frame has the matrix and the coils for which the slice was calibrated."""
        return _shape(frame.kspace) == self._shape

    def _operators_for(self, kspace: KSpace) -> Operators:
        echoes, settings = kspace.echoes, self._settings
        pattern = np.concatenate([echoes.ky, echoes.sets]).tobytes()
        known = self._operators.get(pattern)
        if known is not None and known.readout is kspace.readout:
            return known
        segments = Segments.of(echoes.ky, echoes.sets, kspace.rows)
        aliases = None if settings.output.combine == "sense" else segments.acceleration
        if settings.correction.method == "page":
            aliases = segments.period
            if (coils := len(self.calibration.mixing)) < aliases:
                raise InputError(
                    f"PAGE must separate {aliases} ghosts and aliases, and the scan has only {coils} working coil(s). "
                    "Use correction.method=tracr."
                )
        if len(self._operators) >= 8:
            del self._operators[next(iter(self._operators))]
        self._operators[pattern] = Operators(self.calibration, kspace, segments, settings.correction.truncate, aliases)
        return self._operators[pattern]

    def observe(self, frame: Frame) -> Observation:
        """Bring a frame into the slice's virtual coils, and measure its frequency drift."""
        kspace, calibration, correction = frame.kspace, self.calibration, self._settings.correction
        mixed = mix_coils(kspace.echoes, calibration.mixing)
        power = sum_of_squares(mixed)
        strength = float(power.sum(dtype=np.float64))
        require_signal(strength)
        operators = self._operators_for(kspace)
        damage = operators.inspector.damage(power)
        if calibrated := not self._first_strength:
            self._first_strength, self.sound = strength, not damage
        lines = None
        if kspace.navigators is not None and (
            self._plan.navigators or correction.method in ("navigator", "calibrated")
        ):
            lines = navigator_lines(kspace.navigators, kspace.readout, calibration.mixing)
            if correction.drift and correction.method != "none":
                self._frequency.update(lines, kspace.navigators)
        sets = operators.segments.sets
        guess = self._errors.get(sets.tobytes(), np.zeros((len(sets), 2)))
        drift, strength = self._frequency.drift, strength / self._first_strength
        return Observation(frame, calibration, operators, mixed, drift, lines, guess, calibrated, strength, damage)

    def _correctable(self, observation: Observation, verdict: Verdict) -> tuple[Complex, Complex]:
        """Return the folded data and the factors [x, set] that correct them."""
        operators, correction = observation.operators, self._settings.correction
        self._errors[operators.segments.sets.tobytes()] = verdict.errors
        factors = corrections(verdict.errors, operators.readout.width)
        if correction.train_knots == 1 or correction.method != "tracr" or verdict.source != "fit":
            return observation.folded, factors
        hybrid = observation.hybrid
        along = train_corrections(operators.whole_sense, hybrid, operators.echo, verdict.errors, correction.train_knots)
        return operators.segments.fold(hybrid * along[..., None]), factors

    def _pixels(self, unfolder: Unfolder, folded: Complex, factors: Complex, *, page: bool) -> Complex:
        if page:
            return unfolder.page(folded)
        if self._settings.output.combine == "rss":
            return unfolder.root_sum_of_squares(folded, factors)
        return unfolder.image(folded, factors)

    def _warnings(self, observation: Observation, verdict: Verdict) -> tuple[str, ...]:
        """Return those of the gravest kind, since one fault brings others with it."""
        return observation.damage or verdict.warnings or self.calibration.warnings

    def image(self, observation: Observation, verdict: Verdict, *, uncorrected: bool) -> Corrected:
        """Correct a frame and unfold it."""
        frame, operators, scale = observation.frame, observation.operators, np.float32(self.calibration.scale)
        folded, factors = self._correctable(observation, verdict)
        pixels = self._pixels(operators.unfolder, folded, factors, page=self._settings.correction.method == "page")
        before = None
        if uncorrected:
            nominal = readout_operator(operators.readout)
            folded = operators.segments.fold(nominal(observation.mixed, frame.kspace.echoes))
            before = scale * self._pixels(operators.plain_unfolder, folded, np.ones_like(factors), page=False)
        ghost, doubts = self._background.measure(np.abs(pixels))
        warnings = self._warnings(observation, verdict) or doubts
        return Corrected(frame, scale * pixels, _estimates(observation, verdict), ghost, warnings, before)

    def lines(self, observation: Observation, verdict: Verdict) -> CorrectedLines:
        """Correct a frame's lines, and those of its reference if that is new."""
        frame, calibration = observation.frame, self.calibration
        to_coils = (calibration.scale * calibration.basis.conj()).astype(np.complex64)
        lines = observation.operators.unfolder.lines(*self._correctable(observation, verdict))
        reference = None
        if frame.reference is not None and frame.reference is not self._reference_sent:
            self._reference_sent, plan = frame.reference, self._plan
            own = reference_lines(frame.reference, calibration.mixing, plan.model, navigators=plan.navigators)
            reference = to_kspace(own @ to_coils)
        return CorrectedLines(frame, to_kspace(lines @ to_coils), reference, self._warnings(observation, verdict))


def _shape(kspace: KSpace) -> tuple[int, int, int]:
    return kspace.rows, kspace.readout.width, kspace.echoes.blocks[0].shape[1]


def _estimates(observation: Observation, verdict: Verdict) -> Estimates:
    sets, settled = observation.operators.segments.sets, observation.calibration.fit
    values, deviations = np.zeros((2, sets[-1] // 2 * 2 + 2, 2))
    values[sets] = verdict.errors
    deviations[sets] = np.nan if verdict.deviation is None else verdict.deviation
    return Estimates(
        delay=values[:, DELAY],
        phase=wrap(values[:, PHASE]),
        delay_error=deviations[:, DELAY],
        phase_error=deviations[:, PHASE],
        source=verdict.source,
        steps=verdict.steps,
        unexplained=verdict.unexplained,
        drift=observation.drift,
        terms=("lag",) * bool(settled.lag) + settled.bend.names,
    )

"""Regular swings that nobody asked for, and whether the gains or a load drive them."""

from dataclasses import dataclass

import numpy as np

from streamopt.tuning.health.findings import Finding, short
from streamopt.tuning.health.trend import Trend, means, straightened

_FEWEST = 3.5  # cycles


@dataclass(frozen=True, eq=False)
class Swing:
    """`period` is in samples. `regularity` is how alike one cycle is to the next, and `needed` is beyond chance."""

    trend: Trend
    period: float
    amplitude: float
    regularity: float
    needed: float

    @property
    def is_regular(self) -> bool:
        return self.regularity > self.needed

    @property
    def is_rough(self) -> bool:
        """Regular enough to be a swing if the valve is seen to stick, which it seldom does on time."""
        return self.regularity > 0.25


def find_swing(trend: Trend, step: float) -> Swing | None:
    """The most regular swing, in the whole or else in either half. `step` is the sensor's."""
    best, half = None, len(trend) // 2
    early, late = trend.error[:half].std(), trend.error[half:].std()
    unlike = half >= 100 and max(early, late) > 1.3 * min(early, late)
    for part in (trend, trend[half:], trend[:half]) if unlike else (trend,):
        found = _swing(part, max(1.2 * trend.noise, 0.7 * step), 0 if part is trend else 0.12)
        if found and found.is_regular:
            return found
        best = found if part is trend else best
    return best


def _swing(trend: Trend, least: float, margin: float) -> Swing | None:
    x, n = straightened(trend.error), len(trend)
    if not x.std() > max(0.7 * least, 1e-7 * np.abs(trend.pv).max()):
        return None
    size = 1 << (2 * n - 1).bit_length()
    spectrum, f = np.fft.rfft(x, size), np.arange(size // 2 + 1) / size
    power, bins, best = np.abs(spectrum) ** 2, np.arange(size // 2 + 1), None
    total = np.r_[0, np.cumsum(power)]
    nearby = total[np.minimum((1.15 * bins).astype(int) + 2, len(bins))] - total[(bins / 1.15).astype(int)]
    nearby[(f < _FEWEST / n) | (f > 0.3)] = 0
    for _ in range(2):
        if nearby[k := int(nearby.argmax())] < 0.1 * total[-1]:
            break
        low = int(k / 1.15)
        peak = f[low + power[low : int(1.15 * k) + 2].argmax()]
        nearby[int(k / 1.6) : int(1.6 * k)] = 0
        ratio = (f / peak) ** 2
        wave = np.fft.irfft(spectrum * ratio**2 / (ratio**2 + 0.012) / (1 + ratio**2 / 600), size)[:n]
        found = _judge(trend, wave, 1 / peak, margin)
        if found and found.amplitude > least and not _is_asked_for(found):
            best = found if best is None or found.regularity - found.needed > best.regularity - best.needed else best
    return best


def _judge(trend: Trend, wave: np.ndarray, period: float, margin: float) -> Swing | None:
    """`wave` is the error without its slow drift and fast noise."""
    if len(wave) < _FEWEST * period:
        return None

    def likeness(lag: int) -> float:
        a, b = wave[lag:], wave[:-lag]
        return float(a @ b / np.sqrt((a @ a) * (b @ b)))

    lag = max({round(period * factor) for factor in (0.88, 0.94, 1, 1.06, 1.12)}, key=likeness)
    sizes = np.sqrt(2 * means(wave**2, round(period)))
    typical = float(np.median(sizes))
    if likeness(round(period / 2)) > -0.15 or typical < 0.2 * np.sqrt(np.mean(sizes**2)):
        return None
    cycles = len(wave) / period
    needed = min(0.9, max(0.42, 2.1 / np.sqrt(cycles))) + margin * (0.6 if cycles < 8 else 1)
    return Swing(trend, lag if abs(lag - period) > max(1, 0.08 * period) else period, typical, likeness(lag), needed)


def _is_asked_for(swing: Swing) -> bool:
    """Whether the set point swings so. If it is not logged, steps show by op and pv both settling between them."""
    trend = swing.trend
    if trend.sp is not None:
        if np.ptp(trend.sp) == 0:
            return False
        near = np.abs(np.fft.rfftfreq(len(trend)) * swing.period - 1) < 0.15
        asked, got = (np.linalg.norm(np.fft.rfft(straightened(x))[near]) for x in (trend.sp, trend.error))
        return bool(asked > 0.3 * got)
    if swing.period < 24:
        return False
    op, pv = (np.abs(np.diff(means(x, round(swing.period / 16)))) for x in (trend.op, trend.pv))
    sudden = np.quantile(np.abs(np.diff(trend.op)), 1 - 1 / swing.period) > 0.2 * trend.op.std()
    settled = np.mean((op < 0.4 * op.mean()) & (pv < 0.5 * pv.mean())) > 0.4
    return bool(settled or (sudden and _op_leads(swing)))


def _op_leads(swing: Swing) -> bool:
    """Whether op's largest jumps come with none in pv, as a controller's do only when its set point steps."""
    op, pv = np.abs(np.diff(swing.trend.op)), np.abs(np.diff(swing.trend.pv))
    jumps = np.argsort(op)[-int(len(op) / swing.period) :]
    usual = np.quantile(op, 0.8) / max(np.quantile(pv, 0.8), 1e-300)
    return bool(np.median(op[jumps]) > 5 * max(usual * np.median(pv[jumps]), np.quantile(op, 0.8)))


def _cycles(x: np.ndarray, period: float) -> np.ndarray:
    """The complex amplitude of the swing, over two periods from each sample."""
    turned, width = straightened(x) * np.exp(-2j * np.pi * np.arange(len(x)) / period), round(period)
    for _ in range(2):
        total = np.cumsum(turned)
        turned = (total[width:] - total[:-width]) / width
    return 2 * turned


def linear_cause(swing: Swing, saturated: float) -> str:
    """The cause, if not the valve. A loop that rings swells and fades, or grows until op meets its limits."""
    if np.ptp(swing.trend.op) == 0:
        return "load"
    if saturated > 0.03:
        return "tuning"
    cycles = _cycles(swing.trend.error, swing.period)
    sizes = np.abs(cycles)
    unsteady = sizes.std() / sizes.mean()
    # Noise alone makes a steady swing seem to vary. The frequencies on either side show by how much.
    power = np.abs(np.fft.rfft(straightened(swing.trend.error) * np.hanning(len(swing.trend)))) ** 2
    ratio = np.fft.rfftfreq(len(swing.trend)) * swing.period
    beside = (np.abs(ratio - 1) > 0.25) & (np.abs(ratio - 1) < 0.6)
    near = np.abs(ratio - 1) <= 0.25
    chance = np.sqrt(power[beside].mean() * len(swing.trend) / swing.period / 3 / power[near].sum())
    if unsteady > max(0.06, 1.5 * chance):
        return "tuning"
    return "load" if unsteady < 0.3 else "unknown"


_ADVICE = {
    "tuning": "The gains are likely too high: if it dies away in manual, lower them or retune.",
    "valve": "The valve is the likely cause, and new gains will not cure it; it should stop in manual.",
    "load": "So steady a swing likely comes from outside: if it goes on in manual, look upstream for that period.",
    "unknown": "Put the loop in manual: if it goes on it comes from outside, and if not, from the gains or the valve.",
}


def oscillation(swing: Swing, cause: str) -> Finding:
    period, amplitude = short(swing.period * swing.trend.dt), short(swing.amplitude)
    text = f"pv swings by ±{amplitude:g} every {period:g} s. {_ADVICE[cause]}"
    size = swing.amplitude / (swing.amplitude + 10 * swing.trend.noise)
    return Finding("oscillation", text, {"period": period, "amplitude": amplitude, "cause": cause}, 0.4 + 0.3 * size)

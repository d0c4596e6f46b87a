"""The Box–Jenkins model of one output, and its fit by the prediction error method.

    (1 - a q⁻¹) y = Σ (b₀ + b₁ q⁻¹) q⁻ᵈ / F(q) u + level + C(q) / D(q) e

F, C and D are of second order, so C / D can be a slow or drifting disturbance plus noise. The fit
is consistent under any feedback. All is in scaled units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from narxsearch.data.record import Array
from narxsearch.diagnosis.series import Series, Timeline
from narxsearch.numerics.levenberg_marquardt import LeastSquaresProblem, NormalEquations, minimise
from narxsearch.thresholds import EXACT

# The ends of a noise parameter, of log(1 - the poles' product), and of log F(1).
_NOISE_LIMIT = 6.0
_LAG_LIMITS = ((-7.0, 0.6), (-16.0, 1.3))
# Weak priors keep what the log does not fix finite. These are their standard deviations, for the
# parameters above and for the size of each linear term in the output's standard deviations.
_SHAPE_PRIOR = 5.0
_LINEAR_PRIOR = 30.0


@dataclass(frozen=True)
class Form:
    """The structure of a Box–Jenkins model, which the optimiser does not change."""

    # Each input's d, which is 0 with feedthrough.
    delays: tuple[int, ...]
    # Whether each F has a root at 1.
    integrates: bool = False
    # Whether a is free, which an unstable plant needs.
    shared_pole: bool = False
    # Inputs whose b₁ is 0, and of those the ones whose F is of first order.
    no_zero: tuple[int, ...] = ()
    one_lag: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class BoxJenkins:
    """A Box–Jenkins model on its data. Its linear parameters are solved for, given the rest.

    Attributes:
        shape: Two parameters for D, two for C, and two for each F.
        extra: Further regressors, as (measurements, any).
        pinned: Inputs whose response is held as it is, each with its two linear parameters.
    """

    series: Series
    form: Form
    shape: Array
    extra: Array | None = None
    pinned: tuple[tuple[int, Array], ...] = ()

    @cached_property
    def denominators(self) -> Array:
        """Each input's F = (1 - q⁻¹)² + α q⁻¹ (1 - q⁻¹) + β q⁻¹, as (inputs, 3)."""
        alpha, beta = np.exp(self.shape[4:].reshape(-1, 2).T)
        beta = np.minimum(beta, 3.999 - 2 * alpha) * (not self.form.integrates)
        return np.column_stack([np.ones(len(alpha)), alpha + beta - 2, 1 - alpha])

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """The polynomials D and C. Reflection coefficients keep their roots in the unit circle."""
        pairs = np.tanh(self.shape[:4]).reshape(2, 2)
        first, second = (np.array([1, -a * (1 - b), -b]) for a, b in pairs)
        return first, second

    @property
    def numerators(self) -> Array:
        """Each input's b₀ and b₁. The regression has their sum, and the factor of the change."""
        total, change = self.per_input[:, :2].T
        return np.column_stack([total + change, -change])

    @property
    def pole(self) -> float:
        return float(self.linear[self.n_driving + 1]) if self.form.shared_pole else 0.0

    @property
    def gains(self) -> Array:
        """Each input's static gain, or an integrator's rate."""
        return self.per_input[:, 0] / self._gain_factors / (1 - self.pole)

    @property
    def extra_places(self) -> np.ndarray:
        """The places in `linear` of the factors of `extra`."""
        count = 0 if self.extra is None else self.extra.shape[1]
        return self.n_driving + 1 + self.form.shared_pole + np.arange(count)

    @cached_property
    def linear(self) -> Array:
        columns = self._whitened[:, 1:]
        target = self._whitened[:, 0]
        values = np.zeros(columns.shape[1])
        free = self.is_free
        for index, factors in self.pinned:
            values[index * self.width :][:2] = factors
        gram = columns.T @ columns
        moments = columns.T @ (target - columns @ values)
        gram = gram[np.ix_(free, free)]
        variance = np.mean(np.diff(target) ** 2) / 2
        scale = np.sqrt(gram.diagonal()) + 1e-150
        # The prior counts against the errors' variance, which only a first solution gives.
        for _ in range(2):
            ridge = np.diag(variance * self._precisions[free] / scale**2 + 1e-13)
            values[free] = np.linalg.solve(
                gram / np.outer(scale, scale) + ridge, moments[free] / scale
            )
            values[free] /= scale
            variance = np.mean((target - columns @ values) ** 2)
        return values

    @cached_property
    def innovations(self) -> Array:
        """The weighted prediction errors."""
        return self._whitened[:, 0] - self._whitened[:, 1:] @ self.linear

    @cached_property
    def residuals(self) -> Array:
        """The output's errors before the disturbance is filtered out."""
        columns = self._columns
        return self.series.y - columns @ self.linear[: columns.shape[1]]

    @cached_property
    def variance(self) -> float:
        return float(np.mean(self.innovations**2)) + EXACT**2

    @cached_property
    def cost(self) -> float:
        """The negative logarithm of likelihood times prior."""
        try:
            priors = self._precisions @ self.linear**2 + np.sum(self.shape**2) / _SHAPE_PRIOR**2
        except np.linalg.LinAlgError:
            return np.inf
        cost = (len(self.innovations) * np.log(self.variance) + priors) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def descended(self, steps: int, tolerance: float = 0.05) -> "BoxJenkins":
        """Takes Levenberg–Marquardt steps on `shape`, until one gains less than `tolerance`."""
        model = self
        for moved, _ in islice(minimise(_ShapeProblem(), self, 1.0, bend=False), steps):
            model, gain = moved, model.cost - moved.cost
            if gain < tolerance:
                break
        return model

    def without_zero(self, index: int) -> "BoxJenkins":
        return replace(self, form=replace(self.form, no_zero=(*self.form.no_zero, index)))

    def with_one_lag(self, index: int, pole: float) -> "BoxJenkins":
        """Returns the model with one input's response as a single lag at this pole."""
        shape = self.shape.copy()
        shape[4 + 2 * index :][:2] = 0, np.log(np.clip(1 - pole, 1e-6, 1))
        form = replace(self.form, one_lag=(*self.form.one_lag, index))
        return replace(self, form=form, shape=shape).without_zero(index)

    def with_gain(self, index: int, gain: float) -> "BoxJenkins":
        """Returns the model with one input's response scaled to this gain, and held there."""
        factors = self.per_input[index, :2] * gain / self.gains[index]
        return replace(self, pinned=(*self.pinned, (index, factors)))

    def by_lags(self, line: Timeline, index: int, response: Array) -> Array:
        """The derivatives of an input's `response` by its two parameters in `shape`."""
        _, first, second = denominator = self.denominators[index]
        last = line.delayed(line.over(denominator, response), 1)
        return -np.c_[(1 - second) * (last - line.delayed(last, 1)), (1 + first + second) * last]

    @property
    def width(self) -> int:
        """The number of linear parameters of each input: its numerator and its first states."""
        return 2 + self.series.rows.pulses.shape[1]

    @property
    def n_driving(self) -> int:
        return self.width * self.series.n_inputs

    @property
    def per_input(self) -> Array:
        return self.linear[: self.n_driving].reshape(-1, self.width)

    @property
    def _gain_factors(self) -> Array:
        denominators = self.denominators
        return 1 - denominators[:, 2] if self.form.integrates else denominators.sum(axis=1)

    @cached_property
    def is_free(self) -> np.ndarray:
        is_free = np.ones(self._whitened.shape[1] - 1, bool)
        for index, _ in self.pinned:
            is_free[index * self.width :][:2] = False
        is_free[[index * self.width + 1 for index in self.form.no_zero]] = False
        return is_free

    @cached_property
    def free_lags(self) -> np.ndarray:
        """A mask of the free ones among each input's two parameters in `shape`."""
        is_free = np.ones((self.series.n_inputs, 2), bool)
        is_free[list(self.form.one_lag), 0] = is_free[list(dict(self.pinned))] = False
        return is_free

    @cached_property
    def _columns(self) -> Array:
        series = self.series
        rows = self.series.rows
        parts = []
        for u, delay, lags in zip(series.u.T, self.form.delays, self.denominators, strict=True):
            now = rows.held(u, delay)
            parts.append(rows.over(lags, np.c_[now, now - rows.held(now, 1), rows.pulses]))
        parts.append(np.where(self.form.integrates, rows.ages, 1.0)[:, None])
        parts = [part[series.measured] for part in parts] if series.has_gaps else parts
        parts += [rows.held(series.y, 1)[:, None]] if self.form.shared_pole else []
        return np.hstack(parts + ([] if self.extra is None else [self.extra]))

    @cached_property
    def _precisions(self) -> Array:
        sizes = np.mean(self._columns**2, axis=0)
        return np.pad(sizes, (0, self._whitened.shape[1] - 1 - len(sizes))) / _LINEAR_PRIOR**2

    @cached_property
    def _whitened(self) -> Array:
        """The output, the linear terms, and the disturbance's own starts."""
        signals = np.c_[self.series.y, self._columns]
        line = self.series.measurements
        (poles, zeros) = self.noise
        return line.over(zeros, np.c_[line.times(poles, signals), line.pulses])

    @cached_property
    def local_model(self) -> tuple[Array, Array]:
        """The prediction's Jacobian by [shape; free linear], and the Gauss–Newton matrix."""
        series = self.series
        line = self.series.measurements
        (poles, zeros) = self.noise
        by_lags: list[Array] = [np.zeros((len(series.u), 0))]
        for index, factors in enumerate(self.per_input):
            now = series.rows.held(series.u[:, index], self.form.delays[index])
            drive = np.c_[now, now - series.rows.held(now, 1), series.rows.pulses] @ factors
            response = series.rows.over(self.denominators[index], drive)
            slopes = self.by_lags(series.rows, index, response)
            by_lags.append(np.where(self.free_lags[index], slopes, 0.0))
        by_noise = []
        for (a, b), values in zip(
            np.tanh(self.shape[:4]).reshape(2, 2), (self.residuals, -self.innovations), strict=True
        ):
            once = line.delayed(values, 1)
            twice = line.delayed(values, 2)
            by_noise += [(1 - a**2) * (1 - b) * once, (1 - b**2) * (twice - a * once)]
        plant = line.times(poles, np.hstack(by_lags)[series.measured])
        shaped = line.over(zeros, np.c_[np.transpose(by_noise), plant])
        jacobian = np.c_[shaped, self._whitened[:, 1:][:, self.is_free]]
        priors = np.r_[np.full(len(self.shape), _SHAPE_PRIOR**-2), self._precisions[self.is_free]]
        return jacobian, jacobian.T @ jacobian / self.variance + np.diag(priors + 1e-100)


class _ShapeProblem(LeastSquaresProblem):
    """A model's cost as a function of its `shape`. The linear parameters follow without damping."""

    rise = 8.0
    attempts = 8
    falls = (5.0, 5.0)

    def moved(self, point: BoxJenkins, step: Array, *kept: BoxJenkins) -> BoxJenkins:
        step = step[: len(point.shape)]
        limits = np.array(
            [(-_NOISE_LIMIT, _NOISE_LIMIT)] * 4 + [*_LAG_LIMITS] * len(point.form.delays)
        )
        shape = point.shape + step / max(np.abs(step).max() / 2, 1)
        return replace(point, shape=np.clip(shape, *limits.T))

    def linearised(self, point: BoxJenkins) -> NormalEquations:
        jacobian, curvature = point.local_model
        count = len(point.shape)
        gradient = np.zeros(len(curvature))
        gradient[:count] = point.shape / _SHAPE_PRIOR**2
        gradient[:count] -= point.innovations @ jacobian[:, :count] / point.variance
        gradient[4:count] *= point.free_lags.ravel()
        is_shape = np.arange(len(gradient)) < count
        return NormalEquations(
            jacobian.T, gradient, curvature, 1e-13 * curvature.diagonal(), is_shape.astype(float)
        )


def lag_shape(time_constant: float) -> list[float]:
    """The two parameters of F for a single lag."""
    return [0.0, float(np.log(-np.expm1(-1 / time_constant)))]

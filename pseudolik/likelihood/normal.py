"""Logarithms of normal probabilities that keep their relative accuracy in the tails."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

LOG_2PI = math.log(2 * math.pi)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# The quadrature covers the stretch where the integrand is above exp(-_WINDOW) of its peak.
_WINDOW = 28.0
# Below this, erfc nears underflow and the asymptotic series is exact to rounding.
_FAR_TAIL = -30.0


def log_normal_pdf(x: Array) -> Array:
    return -0.5 * (x * x + LOG_2PI)


def _tail_series(x: Array) -> Array:
    """-x Φ(x) / φ(x), for x below `_FAR_TAIL`."""
    u = 1 / (x * x)
    total = jnp.ones_like(x)
    for odd in (15, 13, 11, 9, 7, 5, 3, 1):
        total = 1 - odd * u * total
    return total


def _normal_cdf(x: Array) -> Array:
    return 0.5 * jax.lax.erfc(-x * math.sqrt(0.5))


@jax.custom_jvp
def inverse_mills(x: Array) -> Array:
    """φ(x) / Φ(x), the derivative of log Φ."""
    return jnp.where(x < _FAR_TAIL, -x / _tail_series(x), jnp.exp(log_normal_pdf(x)) / _normal_cdf(x))


@inverse_mills.defjvp
def _inverse_mills_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    ratio = inverse_mills(x)
    return ratio, -ratio * (x + ratio) * dx


@jax.custom_jvp
def log_normal_cdf(x: Array) -> Array:
    """log Φ(x). JAX's `log_ndtr` loses its second derivative far in the lower tail."""
    far = x < _FAR_TAIL
    return jnp.log(jnp.where(far, -_tail_series(x) / x, _normal_cdf(x))) + jnp.where(far, log_normal_pdf(x), 0.0)


@log_normal_cdf.defjvp
def _log_normal_cdf_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log_normal_cdf(x), inverse_mills(x) * dx


def _log_density_integral(a2: Array, b2: Array, low: Array, high: Array) -> Array:
    """log ∫ φ₂(h, k; r) dr, where u = (1 + r) / (1 - r) runs from `low` to `high`.

    With a2 = (h + k)² / 4 and b2 = (h - k)² / 4, the integrand is
    exp(-(a2 + b2 + a2/u + b2 u) / 2) / (2π √u (1 + u)) du. It has one peak, and the stretch
    that matters solves a quadratic. Nodes are spaced in u^(1/8): nearly in log u, without an exp.
    """
    peak = jnp.clip(jnp.sqrt(a2 / b2), low, high)
    least = a2 / peak + b2 * peak
    level = least + 2 * _WINDOW
    root = level + jnp.sqrt(jnp.maximum(level * level - 4 * a2 * b2, 0.0))
    first, last = (
        jnp.sqrt(jnp.sqrt(jnp.sqrt(u))) for u in (jnp.maximum(low, 2 * a2 / root), jnp.minimum(high, root / (2 * b2)))
    )
    middle, half = (first + last) / 2, jnp.maximum(last - first, 0.0) / 2

    def add_node(total: Array, node: Any) -> tuple[Array, None]:
        s = middle + half * node[0]
        u = s**8
        shared = 1 / (u * (1 + u))
        exponent = 0.5 * (least - a2 * (1 + u) * shared - b2 * u)
        return total + node[1] * jnp.exp(exponent) * s**3 * u * shared, None

    total, _ = jax.lax.scan(add_node, jnp.zeros_like(middle), (_NODES, _WEIGHTS), unroll=8)
    return jnp.log(8 * half * total) - 0.5 * (a2 + b2 + least) - LOG_2PI


@jax.custom_jvp
def log_joint_cdf(h: Array, k: Array, rho: Array) -> Array:
    """log Φ₂(h, k; ρ) for finite h and k and |ρ| < 1.

    ∂Φ₂/∂ρ is the density, so Φ₂ is Φ(h)Φ(k) plus the density's integral from 0 to ρ. Where that
    would cancel (ρ < 0, in the lower tail) the integral starts from ρ = -1, at which Φ₂ is 0.
    """
    a2, b2 = ((h + k) / 2) ** 2 + 1e-200, ((h - k) / 2) ** 2 + 1e-200
    u = (1 + rho) / (1 - rho)
    cancels = (rho < 0) & (h + k < 0) & (a2 / u - b2 * u > 2.0)
    low = jnp.where(cancels, 1e-100, jnp.minimum(u, 1.0))
    high = jnp.where(cancels, u, jnp.maximum(u, 1.0))
    integral = _log_density_integral(a2, b2, low, high)
    independent = log_normal_cdf(h) + log_normal_cdf(k)
    larger = jnp.maximum(independent, integral)
    combined = larger + jnp.log(jnp.exp(independent - larger) + jnp.sign(rho) * jnp.exp(integral - larger))
    return jnp.where(cancels, integral, combined)


def conditional_index(t: Array, given: Array, rho: Array) -> Array:
    """Standardise `t` by its normal distribution conditional on `given`."""
    return (t - rho * given) / jnp.sqrt((1 - rho) * (1 + rho))


def log_joint_pdf(h: Array, k: Array, rho: Array) -> Array:
    """log φ₂(h, k; ρ)."""
    return log_normal_pdf(h) + log_normal_pdf(conditional_index(k, h, rho)) - 0.5 * jnp.log((1 - rho) * (1 + rho))


def log_cdf_slope(h: Array, k: Array, rho: Array) -> Array:
    """log ∂Φ₂/∂h: the density of h times the conditional probability of lying below k."""
    return log_normal_pdf(h) + log_normal_cdf(conditional_index(k, h, rho))


@log_joint_cdf.defjvp
def _log_joint_cdf_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (h, k, rho), (dh, dk, drho) = primals, tangents
    value = log_joint_cdf(h, k, rho)
    return value, (
        jnp.exp(log_cdf_slope(h, k, rho) - value) * dh
        + jnp.exp(log_cdf_slope(k, h, rho) - value) * dk
        + jnp.exp(log_joint_pdf(h, k, rho) - value) * drho
    )


@jax.jit
def _with_limits(h: Array, k: Array, rho: Array) -> Array:
    """`log_joint_cdf`, extended to infinite bounds and to ρ = ±1."""
    regular = jnp.isfinite(h) & jnp.isfinite(k) & (jnp.abs(rho) < 1)
    value = log_joint_cdf(*(jnp.where(regular, x, 0.0) for x in (h, k, rho)))
    lower, upper = jnp.where(regular, 0.0, jnp.minimum(h, k)), jnp.where(regular, 0.0, jnp.maximum(h, k))
    opposed = (rho == -1) & jnp.isfinite(lower) & jnp.isfinite(upper)
    overlap = jnp.where(opposed, log_normal_cdf(-jnp.where(opposed, upper, 0.0)) - log_normal_cdf(lower), -1.0)
    limit = log_normal_cdf(lower) + jnp.where(opposed, jnp.log(-jnp.expm1(jnp.minimum(overlap, 0.0))), 0.0)
    value -= jax.lax.stop_gradient(jnp.maximum(value, 0.0))  # Rounding must not take a probability above 1.
    return jnp.where(regular, value, jnp.where(jnp.abs(rho) <= 1, limit, jnp.nan))


def log_bivariate_normal_cdf(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> Any:
    """log P(X ≤ h, Y ≤ k) for standard normal X and Y with correlation `rho`.

    The arguments broadcast. The work is in float64 whatever JAX's global setting, and the error
    is below 1e-9 × max(1, |value|) for |rho| ≤ 0.999. Plain input gives a NumPy array. Under a JAX
    transformation the result has the caller's precision and exact derivatives of every order.
    |rho| > 1 gives NaN.
    """
    precision = jnp.result_type(float)
    with jax.enable_x64(True):
        arguments = (x if isinstance(x, Array) else np.asarray(x, dtype=float) for x in (h, k, rho))
        value = _with_limits(*jnp.broadcast_arrays(*(jnp.asarray(x).astype(jnp.float64) for x in arguments)))
        return value.astype(precision) if isinstance(value, jax.core.Tracer) else np.asarray(value)[()]

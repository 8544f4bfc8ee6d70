"""Eight small physical simulators, on which the process emulator and its intervals were tuned.

Each maps a point `u` of the unit cube, or standard normal scores `z`, to one number.
"""

import jax
import jax.numpy as jnp
import numpy as np


def box(u, *limits):
    low, high = np.array(limits, float).T
    return low + u * (high - low)


def log_box(u, *limits):
    return jnp.exp(box(u, *np.log(limits)))


def integrate(rate, state, step, count):
    """The classical Runge-Kutta path, one row a step."""

    def advance(y, t):
        a = rate(t, y)
        b = rate(t + step / 2, y + step / 2 * a)
        c = rate(t + step / 2, y + step / 2 * b)
        y = y + step / 6 * (a + 2 * b + 2 * c + rate(t + step, y + step * c))
        return y, y

    return jax.lax.scan(advance, state, step * jnp.arange(count))[1]


def epidemic(u):
    """Peak hospital load of an SEIR outbreak with a delayed lockdown."""
    r0, latent, sick, admitted, stay, start, cut = box(
        u[:7], (1.6, 3.5), (2, 6), (3, 8), (0.02, 0.06), (6, 14), (20, 60), (0.1, 0.6)
    )
    seed = 10 ** (-5 + 2 * u[7])

    def rate(t, y):
        new = r0 / sick * (1 - cut * jax.nn.sigmoid((t - start) / 3)) * y[0] * y[2]
        ill, out = y[1] / latent, y[2] / sick
        return jnp.stack([-new, new - ill, ill - out, admitted * out - y[3] / stay])

    return integrate(rate, jnp.stack([1 - seed, seed, 0.0, 0.0]), 2.0, 120)[:, 3].max()


def predators(u):
    """Prey of a Lotka-Volterra system after about one cycle."""
    a, b, c, e, prey, hunters = box(
        u, (0.8, 1.2), (0.08, 0.12), (1.2, 1.8), (0.06, 0.09), (8, 12), (4, 6)
    )

    def rate(t, y):
        return y * jnp.stack([a - b * y[1], e * y[0] - c])

    return integrate(rate, jnp.stack([prey, hunters]), 0.1, 70)[-1, 0]


_weather = np.random.default_rng(0)
RAIN = _weather.gamma(0.7, 11, 240) * (_weather.random(240) < 0.4)
DEMAND = 2.2 + 1.8 * np.sin(np.arange(240) * 2 * np.pi / 365)


def _flows(capacity, shape, split, slow, fast):
    def day(state, weather):
        soil, base, tanks = state
        runoff = weather[0] * (1 - (1 - 0.999 * soil / capacity) ** shape)
        wet = soil + weather[0] - runoff
        runoff += jnp.maximum(wet - capacity, 0)
        soil = jnp.minimum(wet, capacity) * jnp.exp(-weather[1] / capacity)
        base += (1 - split) * runoff
        flow, kept = split * runoff, []
        for tank in tanks:
            kept.append((1 - fast) * (tank + flow))
            flow = fast * (tank + flow)
        return (soil, (1 - slow) * base, tuple(kept)), flow + slow * base

    return jax.lax.scan(day, (0.3 * capacity, 0.0, (0.0, 0.0, 0.0)), (RAIN, DEMAND))[1]


def catchment(u):
    """Nash-Sutcliffe score of a soil store with routing tanks, against one of its own runs."""
    seen = _flows(220.0, 0.6, 0.6, 0.03, 0.45)
    flows = _flows(*box(u, (20, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)))
    return 1 - jnp.mean((flows - seen) ** 2) / jnp.var(seen)


def aquifer(z):
    """Head in a 1-D aquifer whose log-conductivity has 20 normal modes."""
    s, k = (np.arange(64) + 0.5) / 64, np.arange(1, 21)
    resistance = jnp.exp(-(np.cos(np.pi * s[:, None] * k + k) / k) @ z * 0.8)
    flux = jnp.sum(resistance * s) / jnp.sum(resistance) - s
    return jnp.sum((flux * resistance)[:40]) / 64


def duffing(u):
    """Largest swing of a forced, stiffening spring near resonance."""
    mass, damping, spring, cubic, force, pace, start = box(
        u, (0.8, 1.2), (0.1, 0.4), (0.8, 1.2), (0, 0.5), (0.2, 0.6), (0.8, 1.4), (-0.2, 0.2)
    )

    def rate(t, y):
        pull = force * jnp.sin(pace * t) - damping * y[1] - spring * y[0] - cubic * y[0] ** 3
        return jnp.stack([y[1], pull / mass])

    return jnp.abs(integrate(rate, jnp.stack([start, 0.0]), 0.15, 160)[:, 0]).max()


def drug(z):
    """Trough concentration of an oral drug with saturable elimination; log-normal patients."""
    typical = np.array([1.0, 30, 50, 6, 22, 3, 2, 250])
    absorb, central, outer, swap, most, half, clear, dose = typical * jnp.exp(0.35 * z)

    def rate(t, y):
        c = jnp.maximum(y[0], 0) / central
        moved = swap * (c - y[1] / outer)
        taken = absorb * dose * jnp.exp(-absorb * t)
        return jnp.stack([taken - moved - clear * c - most * c / (half + c), moved])

    return integrate(rate, jnp.zeros(2), 0.15, 80)[-1, 0] / central


def reactor(u):
    """Best yield of the middle product of A -> B -> C in a cooled, exothermic batch."""
    k1, k2 = log_box(u[:2], (0.2, 1.0), (0.02, 0.2))
    e1, e2, heat, cooling, warm, wall, feed = box(
        u[2:], (8, 14), (12, 20), (0.05, 0.15), (0.3, 1.5), (0.96, 1.04), (0.95, 1.05), (0.8, 1.2)
    )

    def rate(t, y):
        first = k1 * jnp.exp(e1 * (1 - 1 / y[2])) * y[0]
        second = k2 * jnp.exp(e2 * (1 - 1 / y[2])) * y[1]
        return jnp.stack(
            [-first, first - second, heat * (first + second) - cooling * (y[2] - wall)]
        )

    return integrate(rate, jnp.stack([feed, 0.0, warm]), 0.08, 100)[:, 1].max() / feed


def shortfall(u):
    """Unserved energy of a solar plant with a battery. It is zero in many runs."""
    panels, store, load, efficiency, cloud, peak = box(
        u, (4, 9), (8, 24), (0.7, 1.3), (0.8, 0.98), (0.1, 0.7), (0.2, 1.0)
    )
    hour = np.arange(120)
    sun = np.maximum(np.sin((hour % 24 - 6) * np.pi / 12), 0) * (1 - cloud * (hour // 24 % 3 > 0))
    net = panels * sun - load * (1 + peak * np.exp(-((hour % 24 - 19) ** 2) / 8))

    def step(level, power):
        level += jnp.where(power > 0, efficiency * power, power)
        return jnp.clip(level, 0, store), jnp.maximum(-level, 0)

    return jax.lax.scan(step, store, net)[1].sum()

"""Eight more simulators, on which nothing was tuned. Their arguments are as in the first eight."""

import jax
import jax.numpy as jnp
import numpy as np
from simulators_tuning import box, integrate, log_box


def glider(u):
    """Distance flown in 12 seconds by a thrown glider that pitches up and down, into a wind."""
    speed, angle, lift, drag, mass, wind = box(
        u, (8, 16), (-0.1, 0.5), (0.02, 0.04), (0.002, 0.006), (0.3, 0.5), (0, 3)
    )

    def rate(t, y):
        forward, upward = y[0] + wind, y[1]
        push = jnp.hypot(forward, upward) / mass
        along, up = -drag * forward - lift * upward, lift * forward - drag * upward
        return jnp.stack([push * along, push * up - 9.81, y[0]])

    start = jnp.stack([speed * jnp.cos(angle), speed * jnp.sin(angle), 0.0])
    return integrate(rate, start, 0.25, 48)[-1, 2]


def river(u):
    """Lowest dissolved oxygen below an outfall, with nitrification and saturating uptake."""
    decay, aeration, nitrify = log_box(u[:3], (0.15, 0.5), (0.3, 1.5), (0.05, 0.3))
    warmth, load, ammonia, flow, half = box(u[3:], (12, 28), (40, 120), (5, 20), (2, 8), (0.3, 1.5))
    saturation = 468 / (31.6 + warmth)

    def rate(t, y):
        limit = jnp.maximum(y[2], 0) / (half + jnp.maximum(y[2], 0))
        carbon = decay * 1.047 ** (warmth - 20) * limit * y[0]
        nitrogen = nitrify * 1.08 ** (warmth - 20) * limit * y[1]
        supply = aeration * 1.024 ** (warmth - 20) * (saturation - y[2])
        return jnp.stack([-carbon, -nitrogen, supply - carbon - 4.57 * nitrogen])

    start = jnp.stack([load, ammonia, flow * saturation]) / (1 + flow)
    return integrate(rate, start, 0.1, 50)[:, 2].min()


def house(u):
    """Degree-hours above 26 C in three summer days, in a house with a heavy wall."""
    walls, glass, shade, mass, air, people, heat, coupling, swing = box(
        u, (80, 200), (6, 16), (0.3, 0.8), (3e3, 9e3), (30, 200), (200, 700), (19, 25),
        (300, 900), (4, 8),
    )  # fmt: skip

    def hour(wall, clock):
        outside = heat + swing * jnp.sin((clock - 9) * np.pi / 12)
        sun = 450 * glass * shade * jnp.maximum(jnp.sin((clock - 6) * np.pi / 12), 0)
        loss = walls + air * (1 + 2 * jax.nn.sigmoid(wall - outside))
        room = (loss * outside + coupling * wall + people + 0.4 * sun) / (loss + coupling)
        return wall + (coupling * (room - wall) + 0.6 * sun) / mass, jax.nn.softplus(room - 26)

    return jax.lax.scan(hour, heat + 1, np.arange(72.0))[1].sum()


def wind_farm(u):
    """Power of twelve turbines whose Gaussian wakes shade each other."""
    speed, heading, thrust, growth, spacing, rated, yaw = box(
        u, (6, 12), (0, 0.35), (0.6, 0.85), (0.03, 0.07), (4, 8), (10, 13), (0, 0.3)
    )
    east, north = spacing * np.repeat(np.arange(4.0), 3), 4 * np.tile(np.arange(3.0), 4)
    along = east * jnp.cos(heading) + north * jnp.sin(heading)
    across = north * jnp.cos(heading) - east * jnp.sin(heading)
    behind = along[:, None] - along[None]
    width = 0.35 + growth * jnp.abs(behind)
    aside = across[:, None] - across[None] - 0.1 * yaw * thrust * behind
    depth = 1 - jnp.sqrt(1 - thrust * jnp.cos(yaw) / (8 * width**2))
    deficit = depth * jnp.exp(-(aside**2) / (2 * width**2)) * (east[:, None] > east[None])
    local = speed * (1 - jnp.sqrt(jnp.sum(deficit**2, axis=1) + 1e-12))
    return jnp.sum((1 + (local * jnp.cos(yaw) ** 0.63 / rated) ** -18) ** (-1 / 6))


def fishery(u):
    """Discounted catch over 25 years from a stock with three ages and an Allee effect."""
    births, crowding, death, effort, young, allee, rate = box(
        u, (2, 5), (0.5, 1.5), (0.15, 0.4), (0.1, 0.8), (0, 0.6), (0.02, 0.2), (0.01, 0.08)
    )
    fishing = effort * jnp.stack([young**2, young, 1.0])

    def year(stock, _):
        spawners = 0.3 * stock[1] + stock[2]
        recruits = births * spawners**2 / (allee + spawners) / (1 + 6 * crowding * spawners)
        left = stock * jnp.exp(-death - fishing)
        caught = (stock - left) * fishing / (fishing + death) @ np.array([0.2, 0.6, 1.0])
        return jnp.stack([recruits, left[0], left[1] + left[2]]), caught

    catches = jax.lax.scan(year, jnp.array([0.4, 0.3, 0.6]), length=25)[1]
    return catches @ (1 + rate) ** -np.arange(25.0)


def slope(z):
    """Least factor of safety over the depths of a wet slope in eight layers, in an earthquake."""
    cohesion = 9 * jnp.exp(0.25 * z[:8] + 0.15 * z[8])
    friction, angle = 0.55 + 0.04 * z[9], 0.45 + 0.03 * z[10]
    water, shaking = 2 + 0.5 * z[11], 0.06 * jnp.exp(0.4 * z[12])
    depth = np.linspace(1.5, 5, 8)
    weight = 19 * depth * jnp.cos(angle)
    pore = 9.81 * jax.nn.softplus(2 * (depth - water)) / 2 * jnp.cos(angle) ** 2
    normal = weight * (jnp.cos(angle) - shaking * jnp.sin(angle)) - pore
    driving = weight * (jnp.sin(angle) + shaking * jnp.cos(angle))
    return jnp.min((cohesion + normal * jnp.tan(friction)) / driving)


def call_centre(u):
    """Share of callers who give up in a day with two peaks, by a fluid queue with redials."""
    calls, peak, agents, talk, patience, redial = box(
        u, (6, 10), (0.2, 0.8), (40, 55), (4, 6), (2, 8), (0.1, 0.6)
    )

    def rate(t, y):
        waiting = jnp.sqrt(agents) * jax.nn.softplus((y[0] - agents) / jnp.sqrt(agents))
        fresh, lost = calls * (1 - peak * jnp.cos(t * np.pi / 60)), waiting / patience
        change = fresh + y[1] / 15 - (y[0] - waiting) / talk - lost
        return jnp.stack([change, redial * lost - y[1] / 15, (1 - redial) * lost])

    return integrate(rate, jnp.array([20.0, 0.0, 0.0]), 3.0, 80)[-1, 2] / (240 * calls)


def controller(u):
    """Integral of the squared error of a PI loop around two lags, with a valve that saturates."""
    gain, reset, first, second = log_box(u[:4], (1, 4), (1.5, 6), (1, 3), (0.3, 1))
    plant, limit, sensor, upset = box(u[4:], (0.8, 1.3), (1.5, 3), (0.15, 0.4), (-0.3, 0.3))

    def rate(t, y):
        error = 1 - y[2]
        valve = limit * jnp.tanh(gain * (error + y[3] / reset) / limit)
        lags = [(plant * valve + upset - y[0]) / first, (y[0] - y[1]) / second]
        return jnp.stack([*lags, (y[1] - y[2]) / sensor, error, (1 - y[1]) ** 2])

    return integrate(rate, jnp.zeros(5), 0.2, 60)[-1, 4]

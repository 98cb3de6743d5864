"""The same work in Numba: scalar loops, an inlined generator, alias tables, one run to a thread.

Nothing here comes from esjax but the numbers that define a system, so equal costs are a check.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

U32, U64 = np.uint32, np.uint64
inline = njit(inline="always", fastmath=True)


class System(NamedTuple):
    """Poisson arrivals, g = floor(ln(1 + x)), and the battery's law in the last row."""

    keep: np.ndarray  # (nodes + 1, 128) the threshold under which a column keeps its value
    alias: np.ndarray  # (nodes + 1, 128)
    bits: np.ndarray  # (battery + 1,)
    buffer: int
    battery: int


def system(means: list[float], buffer: int, battery: int) -> System:
    """Builds the alias tables by Vose's method."""
    keep, alias = np.ones((len(means), 128)), np.zeros((len(means), 128), np.int64)
    for row, mean in enumerate(means):
        mass = np.cumprod(np.r_[1.0, mean / np.arange(1, 128)])
        mass *= 128 / mass.sum()
        light, heavy = list(np.flatnonzero(mass < 1)), list(np.flatnonzero(mass >= 1))
        while light and heavy:
            low, high = light.pop(), heavy.pop()
            keep[row, low], alias[row, low] = mass[low], high
            mass[high] -= 1 - mass[low]
            (light if mass[high] < 1 else heavy).append(high)
    bits = np.floor(np.log1p(np.arange(battery + 1))).astype(np.int64)
    return System((keep * 2**32).astype(np.int64), alias, bits, buffer, battery)


@inline
def word(counter: Any) -> tuple[Any, Any]:
    """SplitMix64: the next counter, and 63 random bits."""
    counter += U64(0x9E3779B97F4A7C15)
    z = (counter ^ (counter >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U64(27))) * U64(0x94D049BB133111EB)
    return counter, np.int64((z ^ (z >> U64(31))) >> U64(1))


@inline
def start(seed: int) -> Any:
    return U64(word(U64(seed))[1])


@inline
def draw(keep: np.ndarray, alias: np.ndarray, row: int, bits: int) -> int:
    column = bits & 127
    other = alias[row, U64(column)]
    return column if (bits >> 31) < keep[row, U64(column)] else other


@njit(parallel=True, fastmath=True)
def rollouts(sys: System, table: np.ndarray, envs: int, steps: int) -> np.ndarray:
    """Two nodes under a table policy. Rows: cost, then the sums behind every other metric."""
    keep, alias, bits, buffer, battery = sys
    out = np.zeros((envs, 11))
    for env in prange(envs):
        rng = start(env)
        q1 = q2 = energy = backlog = spilled = infeasible = 0
        held1 = held2 = in1 = in2 = lost1 = lost2 = used1 = used2 = 0
        for _ in range(steps):
            ask1, ask2 = (
                table[U64(q1), U64(q2), U64(energy), 0],
                table[U64(q1), U64(q2), U64(energy), 1],
            )
            t1 = min(max(ask1, 0), energy)
            t2 = min(max(ask2, 0), energy - t1)
            rng, w1 = word(rng)
            rng, w2 = word(rng)
            rng, w3 = word(rng)
            x1, x2 = draw(keep, alias, 0, w1), draw(keep, alias, 1, w2)
            charge = energy - t1 - t2 + draw(keep, alias, 2, w3)
            b1, b2 = max(q1 - bits[U64(t1)], 0), max(q2 - bits[U64(t2)], 0)
            held1, held2, in1, in2 = held1 + q1, held2 + q2, in1 + x1, in2 + x2
            q1, q2, energy = min(b1 + x1, buffer), min(b2 + x2, buffer), min(charge, battery)
            lost1, lost2 = lost1 + b1 + x1 - q1, lost2 + b2 + x2 - q2
            used1, used2, backlog = used1 + t1, used2 + t2, backlog + b1 + b2
            spilled += charge - energy
            infeasible += (t1 != ask1) | (t2 != ask2)
        sums = backlog, held1, held2, in1, in2, lost1, lost2, used1, used2, spilled, infeasible
        for k in range(11):
            out[env, k] = sums[k] / steps
    return out


@inline
def argmin(row: np.ndarray, count: int) -> int:
    best, low = 0, row[0]
    for k in range(1, count):
        if row[k] < low:
            best, low = k, row[k]
    return best


@njit(parallel=True, fastmath={"contract", "afn", "arcp", "nsz"})
def q_learning(
    sys: System,
    actions: np.ndarray,
    least: np.ndarray,
    seeds: int,
    steps: int,
    ucb: bool,
    epsilon: float,
    beta: float,
    decay: float,
) -> np.ndarray:
    """Two nodes. Gives each seed's best action in each state, or -1 where it tried none.

    It is esjax's algorithm: step size n^-decay, a running average, and a cached best action.
    """
    keep, alias, bits, buffer, battery = sys
    side, levels, count = buffer + 1, battery + 1, len(actions)
    affordable = np.searchsorted(actions.sum(1), np.arange(levels), side="right")
    policies = np.full((seeds, side * side * levels), -1)
    for seed in prange(seeds):
        q = np.zeros((side * side * levels, count), np.float32)
        tries = np.zeros(q.shape, np.int32)
        visits, best = np.zeros(len(q), np.int32), np.zeros(len(q), np.int32)
        rival = np.zeros(len(q), np.float32)
        for s in range(len(q)):
            for a in range(count):
                wasteful = s // levels // side < least[a, 0] or s // levels % side < least[a, 1]
                if wasteful or a >= affordable[s % levels]:
                    q[s, a] = np.inf
        rng, average = start(seed), np.float32(0)
        q1 = q2 = energy = s = 0
        for _ in range(steps):
            options = affordable[energy]
            if ucb:
                width, low, a = (
                    np.float32(beta) * np.sqrt(np.log(np.float32(max(visits[s], 1)))),
                    np.inf,
                    0,
                )
                for k in range(options):
                    if q[s, k] < np.inf:
                        if tries[s, k] == 0:
                            a = k
                            break
                        score = q[s, k] - width / np.sqrt(np.float32(tries[s, k]))
                        if score < low:
                            a, low = k, score
                visits[s] += 1
            else:
                rng, w = word(rng)
                drawn = ((w & 0xFFFFFFFF) * options) >> 32
                explores = (w >> 32) < epsilon * 2**31 and q[s, drawn] < np.inf
                a = drawn if explores else best[s]
            t1, t2 = actions[a, 0], actions[a, 1]
            b1, b2 = max(q1 - bits[t1], 0), max(q2 - bits[t2], 0)
            rng, w1 = word(rng)
            rng, w2 = word(rng)
            rng, w3 = word(rng)
            q1 = min(b1 + draw(keep, alias, 0, w1), buffer)
            q2 = min(b2 + draw(keep, alias, 1, w2), buffer)
            energy = min(energy - t1 - t2 + draw(keep, alias, 2, w3), battery)
            after, cost = (q1 * side + q2) * levels + energy, np.float32(b1 + b2)
            tries[s, a] += 1
            error = cost + q[after, best[after]] - average - q[s, a]
            q[s, a] += np.float32(tries[s, a]) ** np.float32(-decay) * error
            if a == best[s]:
                average += np.float32(1e-4) * error
            else:
                rival[s] = min(rival[s], q[s, a])
            if q[s, best[s]] >= rival[s]:
                best[s], rival[s] = argmin(q[s], options), np.inf
                for k in range(options):
                    if k != best[s]:
                        rival[s] = min(rival[s], q[s, k])
            s = after
        for s in range(len(q)):
            if tries[s].any():
                policies[seed, s] = np.argmin(np.where(tries[s] > 0, q[s], np.inf))
    return policies


@njit(parallel=True, fastmath=True)
def generation(
    sys: System,
    limits: np.ndarray,
    actions: np.ndarray,
    weights: np.ndarray,
    warmup: int,
    steps: int,
) -> np.ndarray:
    """The cost of each Boltzmann policy. `weights` is (candidates, 2n + 2, partitions)."""
    keep, alias, bits, buffer, battery = sys
    count, nodes = actions.shape
    tops = np.append(limits[1:], battery + 1) - 1
    spends = np.array([limits[action].sum() for action in actions])
    lows = limits[np.searchsorted(limits, np.arange(battery + 1), side="right") - 1]
    affordable = np.searchsorted(spends, lows, side="right")
    queue_scale = (1 / (1 + np.exp(2 - 4 * np.arange(buffer + 1) / buffer))).astype(np.float32)
    battery_scale = (1 / (1 + np.exp(2 - 4 * np.arange(battery + 1) / battery))).astype(np.float32)
    costs = np.zeros(len(weights))
    for candidate in prange(len(weights)):
        w, columns = weights[candidate], np.zeros((nodes + 2, count), np.float32)
        for a in range(count):
            for i in range(nodes):
                k = actions[a, i]
                columns[nodes, a] += w[i, k]
                columns[nodes + 1, a] += w[2 * nodes, k]
                for j in range(nodes):
                    columns[j, a] += w[nodes + i, k] if i == j else w[-1, k] / (nodes - 1)
        queues, given = np.zeros(nodes, np.int64), np.zeros(nodes, np.int64)
        shares, scores = np.zeros(nodes, np.int64), np.zeros(count, np.float32)
        rng, energy, total = start(candidate), 0, 0
        for t in range(warmup + steps):
            options, x = affordable[energy], battery_scale[energy]
            for a in range(options):
                scores[a] = columns[nodes, a] + columns[nodes + 1, a] * x
            for i in range(nodes):
                x = queue_scale[queues[i]]
                for a in range(options):
                    scores[a] += columns[i, a] * x
            top, whole = scores[:options].max(), np.float32(0)
            for a in range(options):
                whole += np.exp(max(scores[a] - top, np.float32(-60)))
                scores[a] = whole
            rng, r = word(rng)
            point, a, open_weight = r * 2.0**-63 * whole, 0, 0
            while a < options - 1 and scores[a] <= point:
                a += 1
            for i in range(nodes):
                given[i] = limits[actions[a, i]]
                shares[i] = queues[i] * (given[i] < tops[actions[a, i]])
                open_weight += shares[i]
            energy -= spends[a]
            while energy and open_weight:
                rng, r = word(rng)
                pick, i = ((r & 0xFFFFFFFF) * open_weight) >> 32, 0
                while pick >= shares[i]:
                    pick -= shares[i]
                    i += 1
                given[i] += 1
                energy -= 1
                if given[i] == tops[actions[a, i]]:
                    open_weight -= shares[i]
                    shares[i] = 0
            for i in range(nodes):
                backlog = max(queues[i] - bits[given[i]], 0)
                total += backlog * (t >= warmup)
                rng, r = word(rng)
                queues[i] = min(backlog + draw(keep, alias, i, r), buffer)
            rng, r = word(rng)
            energy = min(energy + draw(keep, alias, nodes, r), battery)
        costs[candidate] = total / steps
    return costs

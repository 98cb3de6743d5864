"""A plain solver, and the models written again for it in plain Python. It uses nothing of esjax.

A problem is a first state, and a function that lists the choices in a state as
`{action: [(chance, next state, cost), ...]}`.
"""

import functools
import itertools
import math

import numpy as np
from scipy import optimize, sparse, stats


@functools.cache
def written_out(first, choices):
    """For each pair of state and action: the state's number, the cost, the next state's law."""
    states, number, owner, costs, entries = [first], {first: 0}, [], [], []
    for state in states:
        for outcomes in choices(state).values():
            for chance, after, _ in (x for x in outcomes if x[0] > 0):
                if after not in number:
                    number[after] = len(states)
                    states.append(after)
                entries.append((chance, len(owner), number[after]))
            owner.append(number[state])
            costs.append(sum(chance * cost for chance, _, cost in outcomes))
    chance, row, column = zip(*entries)
    return owner, costs, sparse.csr_array((chance, (row, column)), (len(owner), len(states)))


def optimum(first, choices, discount=None, horizon=None):
    """The least mean cost from the first state, or the least total."""
    owner, costs, moves = written_out(first, choices)
    states = moves.shape[1]
    if discount or horizon:
        values, starts = np.zeros(states), np.unique(owner, return_index=True)[1]
        for _ in range(horizon or int(math.log(1e-12, discount))):
            values = np.minimum.reduceat(costs + (discount or 1) * (moves @ values), starts)
        return values[0]
    # Puterman's program for any chain structure: the greatest g with g <= P g, g + h <= c + P h.
    own = sparse.csr_array((np.ones(len(owner)), (range(len(owner)), owner)))
    limits = sparse.bmat([[own - moves, None], [own, own - moves]])
    goal = -np.eye(1, 2 * states)[0]
    found = optimize.linprog(goal, limits, [0] * len(owner) + costs, bounds=(None, None))
    assert found.success
    return -found.fun


def following(choices, rule):
    """The problem in which only the rule's action is left."""
    return lambda state: {None: choices(state)[rule(state)]}


def poisson(mean, top):
    """Pairs of an amount and its chance, with the tail on `top`."""
    return list(enumerate([*stats.poisson.pmf(range(top), mean), stats.poisson.sf(top - 1, mean)]))


def joint(*laws):
    for draws in itertools.product(*laws):
        yield [k for k, _ in draws], math.prod(chance for _, chance in draws)


def radio(model):
    arrivals = poisson(model.rate, 5)

    def choices(state):
        queue, charge = state
        return {
            (spent,): [
                (chance, (min(queue - ok + data, 5), min(charge - spent + energy, 7)), queue)
                for (ok, data, energy), chance in joint(
                    enumerate([0.5**spent, 1 - 0.5**spent]), arrivals, enumerate([0.4, 0.6])
                )
            ]
            for spent in range(min(charge, 2 * queue, 2) + 1)
        }

    return (0, 0), choices


def cooperative(model):
    """Every amount of energy may be spent here, and not only the useful ones."""
    tops = [model.data_buffer] * 2 + [model.energy_buffer] * 2
    draws = list(joint(*map(poisson, (*model.data, *model.energy), tops)))

    def choices(state):
        found = {}
        for gift in range(-state[3], state[2] + 1):
            charges, giver = list(state[2:]), int(gift < 0)
            charges[giver] -= abs(gift)
            charges[1 - giver] += math.floor(round(model.efficiency * abs(gift), 6))
            charges = [min(x, model.energy_buffer) for x in charges]
            for spent in itertools.product(*(range(x + 1) for x in charges)):
                left = [max(q - int(math.log2(1 + x)), 0) for q, x in zip(state, spent)]
                cost = sum(x**model.power for x in left)
                left += [x - y for x, y in zip(charges, spent)]
                found[gift, *spent] = [
                    (chance, tuple(min(x + k, top) for x, k, top in zip(left, more, tops)), cost)
                    for more, chance in draws
                ]
        return found

    return (0, 0, 0, 0), choices


def deadlines(model):
    """A queue is the list of the slots that each of its packets can still wait."""
    laws = [poisson(mean, model.burst) for mean in model.data]
    draws = list(joint(*laws, poisson(model.energy, model.energy_buffer)))

    def choices(state):
        *queues, charge = state
        found = {}
        for counts in itertools.product(*(range(len(queue) + 1) for queue in queues)):
            if (left := charge - sum(2**count - 1 for count in counts)) < 0:
                continue
            kept = [queue[count:] for queue, count in zip(queues, counts)]
            cost = sum(weight * queue.count(0) for weight, queue in zip(model.weights, kept))
            older = [tuple(wait - 1 for wait in queue if wait) for queue in kept]
            found[counts] = [
                (
                    chance,
                    (
                        *(x + (model.deadline - 1,) * k for x, k in zip(older, more)),
                        min(left + more[-1], model.energy_buffer),
                    ),
                    cost,
                )
                for more, chance in draws
            ]
        return found

    return (*[()] * len(model.data), 0), choices


def throughput(model):
    harvest = [(0, 1 - model.probability), (model.harvest, model.probability)]

    def choices(state):
        channel, charge = state
        return {
            (spent,): [
                (
                    chance,
                    (after, min(charge - spent + more, model.energy_buffer)),
                    -0.5 * math.log2(1 + model.gains[channel] * model.unit * spent),
                )
                for (after, more), chance in joint(enumerate(model.transition[channel]), harvest)
            ]
            for spent in range(charge + 1)
        }

    return (0, 0), choices


def estimation(model):
    error = 0.0
    for _ in range(1000):  # the Kalman filter, until it has settled
        prior = model.a**2 * error + model.process_noise
        error = prior - prior**2 / (prior + model.sensor_noise)
    errors = [error]
    for _ in range(model.max_age):
        errors.append(model.a**2 * errors[-1] + model.process_noise)
    harvest = poisson(model.energy, model.energy_buffer)

    def choices(state):
        channel, age, charge = state
        found = {}
        for spent in range(min(charge, model.peak_energy) + 1):
            through = model.reliability * (1 - math.exp(-model.gains[channel] * spent))
            ages = [(0, through), (min(age + 1, model.max_age), 1 - through)]
            found[spent,] = [
                (chance, (after, older, min(charge - spent + k, model.energy_buffer)), errors[age])
                for (after, older, k), chance in joint(
                    enumerate(model.transition[channel]), ages, harvest
                )
            ]
        return found

    return (0, 0, 0), choices

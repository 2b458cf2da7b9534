"""Our scan of tempering in JAX: the same energy, state, move, swaps, tallies and precision."""

import jax
import jax.numpy as jnp
from inner_loops import BASE_SCALE, RUNGS, STEP, ladder_and_factors, many_well

from jeffreys.explore._replica_exchange import FALLING, RISING, UNBORN
from jeffreys.explore._scans import BLOCK
from jeffreys.moves._mala import MAX_DRIFT


def evaluated(x):
    energies, pull_back = jax.vjp(many_well, x.reshape(-1, x.shape[-1]))
    gradient = jnp.nan_to_num(pull_back(jnp.ones_like(energies))[0], posinf=0, neginf=0)
    energies = jnp.where(energies > -jnp.inf, energies, jnp.inf).reshape(x.shape[:-1])
    base = 0.5 * ((x / BASE_SCALE) ** 2).sum(-1)
    return x, base, energies, x / BASE_SCALE**2, gradient.reshape(x.shape)


def mala(key, state, t, factors):
    x, keys = state[0], jax.random.split(key, 3)
    step = STEP * jax.random.uniform(keys[0], x.shape[:-1], x.dtype)[..., None]
    noise = jax.random.normal(keys[1], x.shape, jnp.float32).astype(x.dtype)

    def energy(at):
        return (1 - t) * at[1] + t * at[2]

    def slope(at):
        gradient = at[3] + t[..., None] * (at[4] - at[3])
        return jnp.clip(step / 2 * (gradient @ factors), -MAX_DRIFT, MAX_DRIFT)

    first = slope(state)
    proposal = evaluated(x + (step * (noise - first)) @ factors.mT)
    both = first + slope(proposal)
    log_ratio = energy(state) - energy(proposal) + (both * (noise - both / 2)).sum(-1)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    taken = jax.random.uniform(keys[2], chance.shape, x.dtype) < chance
    pairs = zip(proposal, state, strict=True)
    return [jnp.where(taken if a.ndim == 2 else taken[..., None], a, b) for a, b in pairs], chance


def scan(ladder, factors, carried, given):
    (state, heading), (key, number) = carried, given
    keys, rungs = jax.random.split(key, 3), jnp.arange(RUNGS)[:, None]
    fresh = evaluated(BASE_SCALE * jax.random.normal(keys[0], state[0][:1].shape, ladder.dtype))
    moved, acceptance = mala(keys[1], [x[1:] for x in state], ladder[1:, None], factors)
    state = [jnp.concatenate(pair) for pair in zip(fresh, moved, strict=True)]
    log_ratio = jnp.diff(ladder)[:, None] * jnp.diff(state[2] - state[1], axis=0)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    swapped = jax.random.uniform(keys[2], chance.shape, ladder.dtype) < chance
    swapped = (swapped & (rungs[:-1] % 2 == number % 2)).astype(int)
    origin = rungs + jnp.diff(jnp.pad(swapped, ((1, 1), (0, 0))), axis=0)
    *state, heading = (x[origin, jnp.arange(origin.shape[1])] for x in (*state, heading))
    trips = (heading[0] == FALLING).sum()
    heading = heading.at[-1].set(jnp.where(heading[-1] == UNBORN, UNBORN, FALLING))
    return (state, heading.at[0].set(RISING)), (acceptance.mean(1), chance.mean(1), trips)


def tempering(dim, chains, single=False):
    """As `inner_loops.tempering`. It returns the last block's acceptance and swap rates.

    For float64, JAX must have been started with JAX_ENABLE_X64=1.
    """
    dtype = jnp.float32 if single else jnp.float64
    ladder, factors = (jnp.asarray(x.numpy(), dtype) for x in ladder_and_factors(dim))
    points = BASE_SCALE * jax.random.normal(jax.random.key(0), (RUNGS, chains, dim), dtype)

    @jax.jit
    def block(carried, number):
        given = jax.random.split(jax.random.key(number), BLOCK), jnp.arange(BLOCK)
        return jax.lax.scan(lambda *both: scan(ladder, factors, *both), carried, given)

    def scans(count, tick):
        carried = list(evaluated(points)), jnp.full((RUNGS, chains), UNBORN, int)
        for number in range(count // BLOCK):
            carried, tallies = jax.block_until_ready(block(carried, number + 1))
            tick(BLOCK)
        return tallies[0].mean(0), tallies[1].mean(0)

    return scans

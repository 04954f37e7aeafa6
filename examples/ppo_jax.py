"""PPO in JAX that keeps the benchmark's protocol. It has the ideas of our SB3 trainer, which docs/training.md explains.

    python examples/ppo_jax.py [TASK [STEPS]]
    cmlapp benchmark examples/ppo_jax.py:train --out runs/jax

It goes by a task's observations, rewards and ends, and is told how many products, slots and steps there are.
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import cmlapp_gym.jax
from cmlapp_experiments import score

ROLLOUT, BATCH, EPOCHS, WIDTH = 2000, 250, 3, 32
FIRST_RATE, LAST_RATE, CLIP = 5e-3, 1e-4, 0.2
ENTROPY = 0.3  # at first. Without it, the policy settles on the popular products before it sees the others take off
ACTORS_LAMBDA, CRITICS_LAMBDA = 0.5, 0.9  # the actor's short returns leave out the luck of later sales
USUAL_RETURN = 3.0  # rewards are scaled to bring the first ones to this
# A budget holds too few long episodes to train a good critic. So there it looks only a few steps ahead.
LONG_EPISODE, SHORT_SIGHT = 600, 5
NEVER = -1e4  # the logit of what cannot be shown


class Size(NamedTuple):
    products: int
    slots: int
    horizon: int

    @property
    def look_ahead(self) -> int:
        return SHORT_SIGHT if self.horizon > LONG_EPISODE else self.horizon


# The network treats all products with the same weights, so what one teaches carries over to the others.


def is_last_visit(shape: tuple[int, ...], size: Size) -> bool:
    return len(shape) == 2 and shape[1] > 3 * size.products


def remember(seen: Any, sums: Any, size: Size) -> Any:
    """Add up an episode's visits. The sums hold all the evidence on each product."""
    return seen + sums * (np.arange(seen.shape[1]) < 3 * size.products) if is_last_visit(seen.shape, size) else seen


def read(seen: jax.Array, size: Size) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each product's own inputs; those that all share, with the time left first; and which products are sold out."""
    if seen.ndim == 3:  # `products`
        return 4 * seen[..., :-1] - 2, seen[:, 0, -1:], seen[..., 2] == 0
    if is_last_visit(seen.shape, size):
        shown, picks, sales, shared = jnp.split(seen, size.products * np.arange(1, 4), axis=1)
        totals = jnp.stack([shown, picks, sales, picks - sales], axis=2)
        return 4 * jnp.sqrt(totals / size.horizon) - 1, shared, shown < 0
    sold, shared = jnp.split(seen, [size.products], axis=1)
    return jnp.stack([4 * sold - 1, 4 * sold**2], axis=2), shared, sold >= 1


def new_weights(rng: np.random.Generator, seen: Any, size: Size) -> dict[str, Any]:
    own, shared, _ = jax.eval_shape(partial(read, size=size), seen)
    layers = {"own": own.shape[2], "shared": shared.shape[1], "hidden": WIDTH, "summary": 2 * WIDTH}
    weights = {name: rng.uniform(-1, 1, (inputs, WIDTH)) / inputs**0.5 for name, inputs in layers.items()}
    # Where the observation does not describe the products, it learns a vector for each.
    weights["embedding"] = rng.normal(0, 0.5, (1 if seen.ndim == 3 else size.products, WIDTH))
    return weights | {"bias": np.zeros(WIDTH), "last": rng.normal(0, 1e-3, (WIDTH, 2)), "last_bias": np.zeros(2)}


def network(weights: dict[str, Any], seen: jax.Array, size: Size) -> tuple[jax.Array, jax.Array]:
    """Each product's logit, and the state's value. That is a multiple of the time left, and so right at the end."""
    own, shared, is_sold_out = read(seen, size)
    codes = jax.nn.silu(own @ weights["own"] + ((2 * shared - 1) @ weights["shared"])[:, None] + weights["embedding"])
    summary = jnp.concatenate([codes.mean(axis=1), codes.max(axis=1)], axis=1) @ weights["summary"] + weights["bias"]
    outputs = jax.nn.silu(codes @ weights["hidden"] + summary[:, None]) @ weights["last"] + weights["last_bias"]
    ahead = jnp.minimum(shared[:, 0] * size.horizon / size.look_ahead, 1)
    value = ahead * outputs[..., 1].sum(axis=1) / size.products**0.5
    return jnp.where(is_sold_out, NEVER, 3 * outputs[..., 0] + 1), value


# A display is sampled slot by slot. Each slot takes one of the remaining products, or ends the display, by a softmax.


def as_scores(logits: jax.Array) -> jax.Array:
    return jax.nn.soft_sign(logits / 10)


def with_ending(values: jax.Array) -> jax.Array:
    """Choice 0 ends the display. Its logit and its score are 0."""
    return jnp.pad(values, ((0, 0), (1, 0)))


def likelihood(logits: jax.Array, chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log chance of each row of choices, and an estimate of the policy's entropy."""
    is_chosen = jax.nn.one_hot(chosen, logits.shape[1] + 1)  # by state, slot and choice
    is_taken = is_chosen.cumsum(axis=1) - is_chosen
    log_chances = jax.nn.log_softmax(with_ending(logits)[:, None] + NEVER * is_taken)
    is_open = 1 - is_taken[..., :1]  # the display has not ended before this slot
    entropy = -(is_open * jnp.exp(log_chances) * log_chances).sum(axis=(1, 2))
    return (is_open * is_chosen * log_chances).sum(axis=(1, 2)), entropy


def train(task: Any, seed: int, steps: int) -> Any:
    forms = {} if isinstance(task, str) else {"action": "scores", "observation": "features", "reward": "expected"}
    env, params = cmlapp_gym.jax.make(task, **forms)  # a task's id has its own, and a Market gets those of a score
    size = Size(params.n_products, params.capacity, int(params.horizon))
    is_long = size.look_ahead < size.horizon
    copies, discount, entropy = (10, 1 - 1 / SHORT_SIGHT, ENTROPY / 2) if is_long else (40, 1.0, ENTROPY)
    length, updates, rng = ROLLOUT // copies, max(1, steps // ROLLOUT), np.random.default_rng(seed)
    # Each copy's first episode is cut short at another step, so that every rollout sees the whole horizon.
    cuts = np.arange(copies) * size.horizon // copies - 1

    def select(where: jax.Array, one: Any, other: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(where, a.T, b.T).T, one, other)

    def act(weights: Any, now: Any, given: Any) -> tuple[Any, Any]:
        (seen, state), (noise, keys, fresh, is_cut) = now, given
        logits, value = network(weights, seen, size)
        scores = as_scores(logits + noise[:, 1:] - noise[:, :1])  # sorting these draws all the slots at once
        after, state, reward, ended, _ = jax.vmap(partial(env.step_env, params=params))(keys, state, scores)
        now = select(ended | is_cut, fresh, (remember(after, seen, size), state))
        return now, (seen, scores, logits, value, reward, ended)

    def advantages(
        value: jax.Array, last_value: jax.Array, reward: jax.Array, ended: jax.Array, is_cut: jax.Array
    ) -> Any:
        """The actor's and the critic's, by generalised advantage estimation."""
        following = jnp.concatenate([value[1:], last_value[None]])
        errors = ~is_cut * (reward + discount * ~ended * following - value)
        kept = discount * ~(ended | is_cut)[..., None] * np.array([ACTORS_LAMBDA, CRITICS_LAMBDA])

        def back(later: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
            return (total := row[0][:, None] + row[1] * later), total

        return jax.lax.scan(back, jnp.zeros((copies, 2)), (errors, kept), reverse=True)[1].reshape(-1, 2).T

    def loss(
        flat: jax.Array, bonus: jax.Array, seen: Any, chosen: Any, before: Any, advantage: Any, target: Any
    ) -> Any:
        logits, value = network(unflatten(flat), seen, size)
        log_chance, its_entropy = likelihood(logits, chosen)
        ratio = jnp.exp(log_chance - before)
        gain = jnp.minimum(ratio * advantage, ratio.clip(1 - CLIP, 1 + CLIP) * advantage)
        return (0.5 * (value - target) ** 2 - gain - bonus * its_entropy).mean()

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})  # compiling takes as long as training
    def update(learner: Any, now: Any, scale: Any, given: Any, batches: jax.Array, left: float) -> Any:
        weights = unflatten(learner[0])
        now, (seen, scores, logits, value, reward, ended) = jax.lax.scan(partial(act, weights), now, given)
        scale = jnp.where(jnp.isfinite(scale), scale, USUAL_RETURN / size.look_ahead / jnp.abs(reward).mean())
        scaled = jnp.where(jnp.isfinite(scale), scale * reward, 0)
        for_actor, for_critic = advantages(value, network(weights, now[0], size)[1], scaled, ended, given[3])
        seen, scores, logits, value = (each.reshape(ROLLOUT, *each.shape[2:]) for each in (seen, scores, logits, value))
        chosen = jax.lax.top_k(with_ending(scores), size.slots)[1]
        for_actor = (for_actor - for_actor.mean()) / (for_actor.std() + 1e-8)
        rows = seen, chosen, likelihood(logits, chosen)[0], for_actor, value + for_critic

        def learn(learner: Any, batch: jax.Array) -> tuple[Any, None]:
            gradient = jax.grad(loss)(learner[0], entropy * left**2, *(each[batch] for each in rows))
            change, moments = optimiser.update(gradient, learner[1])
            return (learner[0] - (LAST_RATE + left * (FIRST_RATE - LAST_RATE)) * change, moments), None

        return jax.lax.scan(learn, learner, batches)[0], now, scale

    # Starts are drawn apart from the steps, since a drawn market costs far more than a step. Each serves one restart.
    def keys_for(*shape: int) -> Any:
        return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)

    new_starts = jax.jit(jax.vmap(partial(env.reset_env, params=params)))
    now = jax.device_get(new_starts(keys_for(copies)))
    flat, unflatten = flatten(new_weights(rng, now[0], size))
    optimiser = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(eps=1e-5))
    learner, scale = (flat, jax.jit(optimiser.init)(flat)), np.float32(np.inf)

    for done in range(updates):
        starts = jax.device_get([new_starts(keys_for(copies)) for _ in range(1 + length // size.horizon)])
        fresh = jax.tree.map(lambda *each: np.stack(each)[np.arange(length) // size.horizon], *starts)
        noise = rng.gumbel(size=(length, copies, size.products + 1)).astype(np.float32)
        given = noise, keys_for(length, copies), fresh, (done * length + np.arange(length))[:, None] == cuts
        batches = np.concatenate([rng.permutation(ROLLOUT) for _ in range(EPOCHS)]).reshape(-1, BATCH)
        learner, now, scale = update(learner, now, scale, given, batches, 1 - done / updates)
    weights = unflatten(np.array(learner[0]))
    policy = jax.jit(lambda seen: as_scores(network(weights, seen, size)[0]))
    return Remembering(policy, size) if is_last_visit(now[0].shape, size) else policy


def flatten(weights: dict[str, Any]) -> tuple[Any, Any]:
    """One vector, whose updates compile sooner than those of many arrays; and the way back."""
    ends = np.cumsum([each.size for each in weights.values()])

    def unflatten(flat: Any) -> dict[str, Any]:
        return {
            name: flat[end - each.size : end].reshape(each.shape)
            for (name, each), end in zip(weights.items(), ends, strict=True)
        }

    return np.concatenate(list(weights.values()), axis=None, dtype=np.float32), unflatten


class Remembering(NamedTuple):
    """Plays on the sums of an episode's visits. They are its state, as a recurrent policy of SB3 has one."""

    policy: Any
    size: Size

    def predict(self, seen: Any, state: Any, episode_start: Any, deterministic: bool) -> tuple[Any, Any]:
        sums = seen if state is None else remember(seen, state * ~episode_start[:, None], self.size)
        return np.asarray(self.policy(sums)), sums


def main(task: str = "CMLAPP-LookAhead-v0", steps: int | str = 200_000) -> None:
    result = score(train(task, seed=0, steps=int(steps)), task)
    print(f"{result.share:.1%} of the task's reference ({result.method})")


if __name__ == "__main__":
    main(*sys.argv[1:])

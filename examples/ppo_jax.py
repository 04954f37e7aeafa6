"""PPO that is compiled end to end. It trains several seeds at once, and prints each one's exact share of the optimum.

python examples/ppo_jax.py [TASK [STEPS]]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

import cmlapp_gym.jax
from cmlapp_experiments import score

SEEDS, STEPS = 4, 500_000
ENVS, ROLLOUT, EPOCHS, BATCHES = 64, 32, 2, 4
WIDTH, LEARNING_RATE, LAMBDA, CLIP, ENTROPY, NOISE = 32, 3e-3, 0.9, 0.2, 0.02, 0.3


class ActorCritic(nn.Module):
    products: int

    @nn.compact
    def __call__(self, features: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean and the deviation of each product's score, and the state's value."""
        actor, critic = (nn.tanh(nn.Dense(WIDTH)(4 * features - 2)) for _ in range(2))
        mean = nn.Dense(self.products, kernel_init=nn.initializers.zeros)(actor)
        deviation = NOISE * jnp.exp(self.param("noise", nn.initializers.zeros, self.products))
        return mean, deviation, nn.Dense(1, kernel_init=nn.initializers.zeros)(critic)[..., 0]


def trainer(task: str, steps: int) -> tuple[ActorCritic, Callable[[jax.Array], Any]]:
    """The network, and a function from a key to its trained weights."""
    env, params = cmlapp_gym.jax.make(task)
    params = params.replace(reward_scale=5 / (params.horizon * params.profit.max()))
    network, updates = ActorCritic(params.n_products), max(1, steps // (ENVS * ROLLOUT))
    schedule = optax.linear_schedule(LEARNING_RATE, 0, updates * EPOCHS * BATCHES)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(schedule))

    def act(weights: Any, now: Any, key: jax.Array) -> tuple[Any, Any]:
        (seen, state), (for_noise, for_customers) = now, jax.random.split(key)
        mean, deviation, value = network.apply(weights, seen)
        action = mean + deviation * jax.random.normal(for_noise, mean.shape)
        step = jax.vmap(partial(env.step, params=params))
        *after, reward, terminated, _, _ = step(jax.random.split(for_customers, ENVS), state, action)
        return tuple(after), (seen, action, norm.logpdf(action, mean, deviation).sum(-1), value, reward, terminated)

    def look_back(later: Any, row: Any) -> tuple[Any, jax.Array]:
        """Generalised advantage estimation, with no discount."""
        (advantage, next_value), (value, reward, terminated) = later, row
        advantage = reward - value + (next_value + LAMBDA * advantage) * ~terminated
        return (advantage, value), advantage

    def loss(weights: Any, seen: Any, action: Any, old_log_chance: Any, target: Any, advantage: Any) -> jax.Array:
        mean, deviation, value = network.apply(weights, seen)
        ratio = jnp.exp(norm.logpdf(action, mean, deviation).sum(-1) - old_log_chance)
        gain = jnp.minimum(ratio * advantage, ratio.clip(1 - CLIP, 1 + CLIP) * advantage).mean()
        return 0.5 * ((value - target) ** 2).mean() - gain - ENTROPY * jnp.log(deviation).sum()

    def learn(learner: Any, batch: Any) -> tuple[Any, None]:
        weights, moments = learner
        changes, moments = optimiser.update(jax.grad(loss)(weights, *batch), moments)
        return (optax.apply_updates(weights, changes), moments), None

    def update(carried: Any, key: jax.Array) -> tuple[Any, None]:
        learner, now = carried
        now, (*played, value, reward, terminated) = jax.lax.scan(
            partial(act, learner[0]), now, jax.random.split(key, ROLLOUT)
        )
        end = jnp.zeros(ENVS), network.apply(learner[0], now[0])[2]
        _, advantage = jax.lax.scan(look_back, end, (value, reward, terminated), reverse=True)
        rows = *played, value + advantage, (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        batches = [array.reshape(BATCHES, -1, *array.shape[2:]) for array in rows]
        learner, _ = jax.lax.scan(lambda learner, _: jax.lax.scan(learn, learner, batches), learner, length=EPOCHS)
        return (learner, now), None

    def train(key: jax.Array) -> Any:
        for_weights, for_starts, for_updates = jax.random.split(key, 3)
        _, state = jax.vmap(env.reset)(jax.random.split(for_starts, ENVS))
        state = state.replace(time=jnp.arange(ENVS) * params.horizon // ENVS)  # so that each batch has every step
        seen = jax.vmap(env.get_obs)(state)
        weights = network.init(for_weights, seen)
        start = (weights, optimiser.init(weights)), (seen, state)
        ((weights, _), _), _ = jax.lax.scan(update, start, jax.random.split(for_updates, updates))
        return weights

    return network, train


def policy_of(network: ActorCritic, weights: Any) -> Callable[[Any], jax.Array]:
    return jax.jit(lambda features: network.apply(weights, features)[0])


def main(task: str = "CMLAPP-LookAhead-v0", steps: int | str = STEPS) -> None:
    network, train = trainer(task, int(steps))
    trained = jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), SEEDS))
    for seed in range(SEEDS):
        result = score(policy_of(network, jax.tree.map(lambda each, seed=seed: each[seed], trained)), task)
        print(f"Seed {seed}: {result.share:.1%} of the optimum or bound ({result.method})")


if __name__ == "__main__":
    main(*sys.argv[1:])

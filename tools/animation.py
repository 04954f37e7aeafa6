"""Write docs/episode.gif: one episode of the optimal policy on `small`."""

from pathlib import Path

from PIL import Image

from cmlapp_agents import make_agent
from cmlapp_gym import MarketEnv

env, agent = MarketEnv("small", render_mode="rgb_array"), make_agent("optimal", "small")
env.reset(seed=4)
frames, ended = [], False
while not ended:
    ended = env.step(agent.act_in(env))[2]
    frames.append(Image.fromarray(env.render()).quantize(32))  # type: ignore[arg-type]
milliseconds = [400] * (len(frames) - 1) + [2500]
path = Path(__file__).parents[1] / "docs" / "episode.gif"
frames[0].save(path, save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)

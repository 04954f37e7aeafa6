"""Write docs/diagnosis.png: the diagnosis of plain PPO on React."""

import tempfile

from stable_baselines3 import PPO

from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import diagnose
from screenshots import screenshot

TASK = "CMLAPP-React-v0"

model = PPO("MlpPolicy", MarketVecEnv(8, TASK, reward_scale=0.1), gamma=1, n_steps=256, seed=0).learn(60_000)
with tempfile.TemporaryDirectory() as folder:
    screenshot(diagnose(model, TASK).save(folder), "diagnosis.png", height=860)

"""Write the pictures of two diagnoses: of plain PPO on React, and of our trainer on Clearance."""

import tempfile
from contextlib import chdir

from stable_baselines3 import PPO

from cmlapp_agents import train
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import diagnose
from screenshots import screenshot

TASK, LARGE = "CMLAPP-React-v0", "CMLAPP-Clearance-v0"

model = PPO("MlpPolicy", MarketVecEnv(8, TASK, reward_scale=0.1), gamma=1, n_steps=256, seed=0).learn(60_000)
with tempfile.TemporaryDirectory() as folder:
    screenshot(diagnose(model, TASK).save(folder), "diagnosis.png", height=860)

with tempfile.TemporaryDirectory() as folder, chdir(folder):
    screenshot(diagnose(train(LARGE, "clearance").folder, LARGE).save(f"{folder}/page"), "clearance.png", height=1520)

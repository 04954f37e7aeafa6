import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from brute_force import MARKETS
from cmlapp_gym import InputError

ID = "cmlapp_gym:CMLAPP-v0"


def assert_same(ours, theirs):
    """Infos agree where their masks say that they have a value."""
    assert ours.keys() == theirs.keys()
    for key in ours:
        if key == "final_info":
            assert_same(ours[key], theirs[key])
        elif key.startswith("_"):
            assert np.array_equal(ours[key], theirs[key])
        else:
            assert ours[key].dtype == theirs[key].dtype
            for index in np.flatnonzero(ours[f"_{key}"]):
                assert np.array_equal(ours[key][index], theirs[key][index])


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", ["tiny", "tiny-stop", "trial-offer"])
@pytest.mark.parametrize(
    "form",
    [{}, {"action": "scores", "observation": "features"}, {"action": "prices", "reward": "expected"}],
    ids=["ranking", "scores", "prices"],
)
def test_repeats_single_environments_across_episode_ends(form, name, mode):
    options = {"market": MARKETS / f"{name}.toml", **form}
    native = gym.make_vec(ID, 5, autoreset_mode=mode, **options)
    singles = gym.make_vec(ID, 5, "sync", {"autoreset_mode": mode}, **options)
    assert (native.observation_space, native.action_space) == (singles.observation_space, singles.action_space)

    def both(call):
        (*ours, our_info), (*theirs, their_info) = call(native), call(singles)
        for one, other in zip(ours, theirs, strict=True):
            assert np.array_equal(one, other)
            assert one.dtype == other.dtype
        assert_same(our_info, their_info)
        return ours

    both(lambda envs: envs.reset(seed=[3, 1, 4, 15, 9]))
    native.action_space.seed(0)
    ends = 0
    for _ in range(40):
        actions = native.action_space.sample()
        ended = both(lambda envs, actions=actions: envs.step(actions))[2]
        ends += ended.sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            both(lambda envs, ended=ended: envs.reset(options={"reset_mask": ended}))
    assert ends >= 15


def picks(seed):
    envs = gym.make_vec(ID, 64, market="musiclab")
    envs.reset(seed=seed)
    return {tuple(row) for row in np.transpose([envs.step(np.zeros((64, 48), int))[4]["picked"] for _ in range(20)])}


def test_neighbouring_seeds_share_no_episode():
    assert picks(0) == picks(0)
    assert len(picks(0) | picks(1)) == 128


def test_the_step_after_the_last_ignores_its_action():
    envs = gym.make_vec(ID, 2, horizon=1, outside_weight=0)
    envs.reset(seed=0)
    assert envs.step([[0, 1, 2]] * 2)[2].all()
    counts, rewards, ended, _, _ = envs.step([[-7, 99, np.nan]] * 2)
    assert not (counts.any() or rewards.any() or ended.any())


def test_metadata_belongs_to_the_instance():
    first, second = gym.make_vec(ID, 2), gym.make_vec(ID, 2, autoreset_mode="SameStep")
    assert first.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    assert second.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP


def test_misuse_is_refused_and_changes_nothing():
    envs = gym.make_vec(ID, 2, horizon=2, autoreset_mode=AutoresetMode.DISABLED, render_mode="ansi")
    good = np.array([[0, 1, 2]] * 2)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(good)
    with pytest.raises(InputError, match="3 seeds for 2"):
        envs.reset(seed=[1, 2, 3])
    envs.reset(seed=0)
    twins = [copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))]
    with pytest.raises(InputError, match="index 6"):
        envs.step([[0, 1, 2], [0, 1, 6]])
    for each in (envs, *twins):
        each.step(good)
        each.step(good)
    assert envs.render() == twins[0].render() == twins[1].render()
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(good)


def test_gymnasium_wrappers_work():
    envs = gym.wrappers.vector.DictInfoToList(gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 3)))
    envs.reset(seed=0)
    steps = [envs.step([[0, 1, 2]] * 3) for _ in range(30)]
    assert [info["episode"]["r"] for info in steps[-1][4]] == pytest.approx(sum(step[1] for step in steps))

"""Read the download files of MusicLab's public release (doi:10.34770/y56c-ym90).

There is one file a world. After the `%` comments, a row is: user, world, 48 one-hot song columns, time.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cmlapp_gym import InputError
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.storage.encoding import blocks, find_encoding
from cmlapp_gym.storage.paths import require_file
from cmlapp_shop.logs.log import Log, running_totals

SONGS, WORLDS = 48, 9
_FILE = "dynamics_downloads_download_w{}_v{}.txt"


def experiment_in(folder: Path) -> int:
    """The files' names end in its number. The second is taken if both are there."""
    return 1 if (folder / _FILE.format(1, 1)).exists() and not (folder / _FILE.format(1, 2)).exists() else 2


def read_worlds(folder: Path, experiment: int) -> list[Ints]:
    """The songs that each world downloaded, in the file's order."""
    return [_read_world(folder / _FILE.format(world, experiment)) for world in range(1, WORLDS + 1)]


def _read_world(path: Path) -> Ints:
    require_file(path, 20e6)
    picks = []
    for number, line in enumerate("".join(blocks(path, find_encoding(path))).splitlines(), 1):
        if line.lstrip().startswith("%") or not line.strip():
            continue
        flags = [cell.strip() for cell in line.split(",")[2:-1]]
        if len(flags) != SONGS or not set(flags) <= {"0", "1"} or flags.count("1") > 1:
            raise InputError(f"{path}, line {number}: expected a user, a world, {SONGS} one-hot columns and a time")
        if "1" in flags:  # a few rows name no song
            picks.append(flags.index("1"))
    if not picks:
        raise InputError(f"{path} holds no download")
    return np.array(picks)


def as_log(label: str, worlds: Sequence[Ints], ranked: bool) -> Log:
    """Each download as a visit that shows every song: if ``ranked``, by running count, ties in column order."""
    picks = np.concatenate(worlds)
    world = np.repeat(np.arange(len(worlds), dtype=np.int32), [SONGS * len(songs) for songs in worlds])
    product = np.tile(np.arange(SONGS, dtype=np.int32), len(picks))
    chosen = product == np.repeat(picks, SONGS)
    downloads = running_totals(world, product, chosen)
    position = ranked * np.argsort(np.argsort(-downloads.reshape(-1, SONGS), kind="stable")).ravel() + 1
    names = [f"song-{number:02d}" for number in range(1, SONGS + 1)]
    starts = SONGS * np.arange(len(picks) + 1)
    weight = np.ones(len(picks))
    return Log(
        label,
        names,
        starts,
        weight,
        world,
        product,
        position,
        chosen,
        chosen,
        downloads,
        visits=len(picks),
        has_positions=ranked,
    )

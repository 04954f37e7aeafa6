"""The file of an approximate solution: NumPy's .npz, with the weights, the measured value and the market as JSON."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.remembered import Remembered
from cmlapp_gym.solvers.adp.limits import require_within_limits
from cmlapp_gym.solvers.adp.network import Network, Weights, first_weights
from cmlapp_gym.storage.paths import naming_damage, require_file, require_format, write_arrays

FORMAT = 1
_MOST_BYTES = 5e7  # ten times the largest that we write

_ANY = checks.Range(-1e100, 1e100)
_LARGEST_WEIGHT = 1e6  # far past any that is fitted, and small enough that no sum overflows


class Stored(NamedTuple):
    network: Network
    value: float
    stderr: float


def write_solution(path: Path, solution: Stored, overwrite: bool) -> None:
    network, value, stderr = solution
    about = {
        "format": FORMAT,
        "value": value,
        "stderr": stderr,
        "unit": network.unit,
        "market": network.market.plain_fields(),
        "customers": network.market.customers_table,
        "customer_answers": Remembered.of(network.market).answers,
    }
    text = np.frombuffer(json.dumps(about).encode(), np.uint8)
    write_arrays(path, {"about": text, **network.weights._asdict()}, overwrite)


def read_solution(path: Path, market: Market | None, customers: Any) -> Stored:
    """For this market, or else for the file's own with these customers."""
    about, arrays = _contents(path)
    try:
        with naming_damage(path, "learned values"):
            fields = dict(about["market"])
            fitted_to = Remembered(
                Market.load(fields, customers="logit"), about["customers"], about["customer_answers"]
            )
            market = market or Market.load(fields, customers=customers)
            require_within_limits(market)
            require_same_market("it", fitted_to, market)
            value, stderr, unit = (checks.number(key, about[key], _ANY) for key in ("value", "stderr", "unit"))
            return Stored(Network(market, _checked_weights(arrays, market), unit), value, stderr)
    except InputError as error:
        raise type(error)(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def require_same_market(name: str, fitted_to: Remembered, market: Market) -> None:
    for difference in fitted_to.differences(market).values():
        raise InputError(f"{name} was fitted {difference}. Learned values hold for one market, so fit this one.")


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    require_file(path, _MOST_BYTES)
    with naming_damage(path, "learned values"), zipfile.ZipFile(path) as archive:
        if "about.npy" not in archive.namelist() or sum(each.file_size for each in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"{path} holds no learned values. ApproximateSolution.save and cmlapp adp write those.")
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        about = json.loads(arrays["about"].tobytes())
        require_format(path, about.get("format"), FORMAT)
    return about, arrays


def _checked_weights(arrays: dict[str, Any], market: Market) -> Weights:
    """The kernel checks nothing."""
    expected = first_weights(market.n_products, np.random.default_rng(0))
    for name, like in expected._asdict().items():
        if name not in arrays or arrays[name].shape != like.shape or not (abs(arrays[name]) < _LARGEST_WEIGHT).all():
            raise InputError(f"the weights {name} are damaged: they must be numbers of the shape {like.shape}")
    return Weights._make(np.array(arrays[name], np.float32, order="C") for name in Weights._fields)

"""From the weights that torch saved, by their names, to the layers that the compiled rule runs."""

from collections.abc import Mapping

import numpy as np

from bayesqueue_gym.envs.features import feature_count
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.neural import Layer, Perceptron, SharedWeights
from bayesqueue_gym.train.settings import TrainSettings

_SHARED = ("mlp_extractor.forward_actor", "q_net.q_net")
_PERCEPTRONS = (
    ("mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2", "action_net"),
    ("q_net.q_net.0", "q_net.q_net.2", "q_net.q_net.4"),
)


def read_network(
    weights: Mapping[str, Array], scenario: Scenario, settings: TrainSettings | None = None
) -> Perceptron | SharedWeights:
    """The acting network, for a scenario. Kernels check no bounds, so every shape is checked."""
    shared = [name for name in _SHARED if f"{name}.encode.bias" in weights]
    plain = [names for names in _PERCEPTRONS if f"{names[0]}.bias" in weights]
    if not (shared or plain):
        raise InputError("network: these are not the weights of a run.")
    width = weights[f"{shared[0]}.encode.bias" if shared else f"{plain[0][0]}.bias"].size
    if settings and (settings.width, settings.network == "shared") != (width, bool(shared)):
        raise InputError("network: these weights belong to other settings.")

    size, features = len(scenario.network.activities), feature_count(scenario)
    first = weights.get(f"{shared[0]}.encode.weight" if shared else f"{plain[0][0]}.weight")
    if np.shape(first)[-1:] == (feature_count(scenario, True) * (1 if shared else size),):  # type: ignore[arg-type]
        features = feature_count(scenario, True)

    def layer(name: str, outputs: int, inputs: int, biased: bool = True) -> Layer:
        matrix = weights.get(f"{name}.weight")
        bias = weights.get(f"{name}.bias") if biased else np.zeros(outputs)
        if (np.shape(matrix), np.shape(bias)) != ((outputs, inputs), (outputs,)):  # type: ignore[arg-type]
            raise InputError(f"network: {name} needs weights of shape {outputs, inputs}.")
        return Layer(*(np.array(part, np.float32, order="C") for part in (matrix, bias)))

    if not shared:
        shapes = (width, size * features), (width, width), (scenario.actions.width, width)
        return Perceptron(*(layer(n, *shape) for n, shape in zip(plain[0], shapes, strict=True)))
    common = layer(f"{shared[0]}.common", 2, width)
    return SharedWeights(
        layer(f"{shared[0]}.encode", width, features),
        layer(f"{shared[0]}.own", width, width),
        layer(f"{shared[0]}.others", width, width, biased=False),
        layer(f"{shared[0]}.score", 1, width),
        Layer(common.weights[1:], common.bias[1:]),
    )


def is_detailed(network: Perceptron | SharedWeights, scenario: Scenario) -> bool:
    """Whether it reads the detailed features."""
    size = 1 if isinstance(network, SharedWeights) else len(scenario.network.activities)
    return bool(network[0].weights.shape[1] == feature_count(scenario, True) * size)

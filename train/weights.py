"""Reading the weights that torch saved, by name, into the layers that the compiled rule runs."""

from collections.abc import Mapping

import numpy as np

from bayesqueue_gym.envs.features import feature_count, row_count
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.neural import Layer, Perceptron, SharedWeights
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.settings import TrainSettings

_SHARED = ("mlp_extractor.forward_actor", "q_net.q_net")
_PERCEPTRONS = (
    ("mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2", "action_net"),
    ("q_net.q_net.0", "q_net.q_net.2", "q_net.q_net.4"),
)
"""The names of a perceptron's three layers, under PPO and under DQN."""


def read_network(
    weights: Mapping[str, Array], scenario: Scenario, settings: TrainSettings | None = None
) -> Perceptron | SharedWeights:
    """The acting network, for a scenario. Kernels check no bounds, so every shape is checked."""
    shared = [name for name in _SHARED if f"{name}.encode.bias" in weights]
    plain = [names for names in _PERCEPTRONS if f"{names[0]}.bias" in weights]
    if not (shared or plain):
        raise InputError("network: these are not the weights of a run.")
    first_layer = f"{shared[0]}.encode" if shared else plain[0][0]
    width = weights[f"{first_layer}.bias"].size
    if settings and (settings.width, settings.network == "shared") != (width, bool(shared)):
        raise InputError("network: these weights belong to other settings.")

    size = row_count(scenario)
    features = feature_count(scenario)
    # The number of inputs shows whether the network reads the basic or the detailed features.
    detailed_features = feature_count(scenario, True)
    detailed_inputs = detailed_features if shared else detailed_features * row_count(scenario, True)
    first_matrix = weights.get(f"{first_layer}.weight")
    if np.shape(first_matrix)[-1:] == (detailed_inputs,):  # type: ignore[arg-type]
        size = row_count(scenario, True)
        features = detailed_features
    elif shared and scenario.streams:
        raise InputError("network: with streams, shared weights need the detailed features.")

    def layer(name: str, outputs: int, inputs: int, biased: bool = True) -> Layer:
        matrix = weights.get(f"{name}.weight")
        bias = weights.get(f"{name}.bias") if biased else np.zeros(outputs)
        if (np.shape(matrix), np.shape(bias)) != ((outputs, inputs), (outputs,)):  # type: ignore[arg-type]
            raise InputError(f"network: {name} needs weights of shape {outputs, inputs}.")
        return Layer(*(np.array(part, np.float32, order="C") for part in (matrix, bias)))

    if not shared:
        shapes = (width, size * features), (width, width), (scenario.actions.width, width)
        return Perceptron(*(layer(n, *shape) for n, shape in zip(plain[0], shapes, strict=True)))
    # The first output of ``common`` shifts all of a station's scores alike, so it changes no
    # choice. Only the second, the score of idling, is kept.
    common = layer(f"{shared[0]}.common", 2, width)
    return SharedWeights(
        layer(f"{shared[0]}.encode", width, features),
        layer(f"{shared[0]}.own", width, width),
        layer(f"{shared[0]}.others", width, width, biased=False),
        layer(f"{shared[0]}.score", 1, width),
        Layer(common.weights[1:], common.bias[1:]),
    )


def is_detailed(network: Perceptron | SharedWeights, scenario: Scenario) -> bool:
    """Whether the network reads the detailed features."""
    size = 1 if isinstance(network, SharedWeights) else row_count(scenario, True)
    return bool(network[0].weights.shape[1] == feature_count(scenario, True) * size)

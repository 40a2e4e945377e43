"""The kinds of `Observation`, one in each file."""

from typing import Any

from torchroth.inference.observation import Observation
from torchroth.inference.observations.clouds import CloudObservation, SymmetricCloudObservation
from torchroth.inference.observations.traces import TraceObservation
from torchroth.model.block import Block
from torchroth.model.clouds import Clouds, SymmetricClouds
from torchroth.model.traces import Traces

KINDS: dict[type[Block], type[Observation[Any]]] = {
    Traces: TraceObservation,
    Clouds: CloudObservation,
    SymmetricClouds: SymmetricCloudObservation,
}


def observation_of(block: Block) -> Observation:
    return KINDS[type(block)](block)

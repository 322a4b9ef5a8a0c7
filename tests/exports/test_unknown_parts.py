"""A part that a file format has no form for is refused, and nothing is written."""

import copy
from dataclasses import replace

import pytest

import bigemu
from bigemu.maths.columns.input_maps import Log
from bigemu.maths.columns.output_maps import LogOutput
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.store.members import Members
from tests.exports.models import fitted


class OtherInputMap(Log):
    pass


class OtherOutputMap(LogOutput):
    pass


class OtherNetwork(DenseFunctions):
    pass


def with_input_map(model):
    return replace(model, transform=replace(model.transform, maps={0: OtherInputMap()}))


def with_output_map(model):
    ((_, mask),) = model.output_transform.maps
    transform = replace(model.output_transform, maps=((OtherOutputMap(), mask),))
    return replace(model, coding=replace(model.coding, transform=transform))


def with_network(model):
    network = model.mixture.global_network
    trend, own = network.basis.trend, network.basis.trend.functions
    trend = replace(trend, functions=OtherNetwork(own.origin, own.spread, own.layers))
    network = replace(network, basis=replace(network.basis, trend=trend))
    return replace(model, mixture=Mixture.of(network))


WRITERS = {
    "model.zarr": bigemu.Emulator.save,
    "folder": bigemu.export,
    "model.onnx": bigemu.export,
}
CHANGES = {
    "input map OtherInputMap": with_input_map,
    "output map OtherOutputMap": with_output_map,
    "neural network OtherNetwork": with_network,
}


@pytest.mark.parametrize("target", WRITERS)
@pytest.mark.parametrize("part", CHANGES)
def test_an_unknown_part_is_refused(part, target, tmp_path):
    emu = copy.copy(fitted("learned, log")[0])
    emu._fitted = Members((replace(emu._fit, model=CHANGES[part](emu._fit.model)),))
    with pytest.raises(bigemu.BigemuError, match=f"no form for the {part}"):
        WRITERS[target](emu, tmp_path / target)
    assert list(tmp_path.iterdir()) == []


def test_a_stored_network_of_an_unknown_kind_is_refused():
    emu = fitted("learned, log")[0]
    record = emu._record()
    record.attrs["values"]["global/trend/kind"] = "other"
    with pytest.raises(bigemu.BigemuError, match="unknown kind 'other'"):
        bigemu.Emulator()._restore(record, {})

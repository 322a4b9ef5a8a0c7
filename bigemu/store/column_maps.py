"""Store and load a model's column maps, such as log, periodic and categorical transforms."""

import numpy as np

from bigemu.errors import unsupported
from bigemu.maths.columns.input_maps import Categorical, InputTransform, Log, Periodic, Power
from bigemu.maths.columns.output_maps import LogOutput, OutputTransform, PowerOutput
from bigemu.maths.columns.powers import SoftPower
from bigemu.store.keys import KeyReader, KeyWriter


def put_input_transform(out: KeyWriter, transform: InputTransform) -> None:
    is_logged = out.arrays["coding/log_inputs"] = np.zeros(transform.n_inputs, bool)
    periodic = out.values["inputs/periodic"] = []
    categorical = out.values["inputs/categorical"] = []
    chosen = out.values["inputs/powers"] = []
    for column, own in transform.maps.items():
        if type(own) is Log:
            is_logged[column] = True
        elif type(own) is Periodic:
            periodic.append([column, own.period])
        elif type(own) is Categorical:
            categorical.append([column, list(own.labels), own.input_name])
        elif type(own) is Power:
            chosen.append([column, *own.power])
        else:
            raise unsupported("input map", own, "The model format")


def get_input_transform(source: KeyReader) -> InputTransform:
    logs = InputTransform.of_logs(source.arrays["coding/log_inputs"])
    maps = dict(logs.maps)
    for column, period in source.values["inputs/periodic"]:
        maps[column] = Periodic(period)
    for column, labels, name in source.values["inputs/categorical"]:
        maps[column] = Categorical(tuple(labels), name)
    return InputTransform(logs.n_inputs, maps).with_powers(_powers(source, "inputs"))


def put_output_transform(out: KeyWriter, transform: OutputTransform) -> None:
    is_logged = out.arrays["coding/log_outputs"] = np.zeros(transform.n_outputs, bool)
    for own, mask in transform.maps:
        if type(own) is LogOutput:
            is_logged |= mask
        elif type(own) is not PowerOutput:
            raise unsupported("output map", own, "The model format")
    out.values["outputs/powers"] = [[column, *power] for column, power in transform.chosen.items()]
    if transform.floors is not None:
        out.arrays["coding/floors"] = transform.floors


def get_output_transform(source: KeyReader) -> OutputTransform:
    logs = OutputTransform.of_logs(source.arrays["coding/log_outputs"])
    transform = logs.with_powers(_powers(source, "outputs"))
    has_floors = "coding/floors" in source.arrays
    return transform.with_floors(source.arrays["coding/floors"]) if has_floors else transform


def _powers(source: KeyReader, side: str) -> dict[int, SoftPower]:
    """Return the soft powers of the inputs or outputs, by column."""
    return {column: SoftPower(*pair) for column, *pair in source.values[f"{side}/powers"]}

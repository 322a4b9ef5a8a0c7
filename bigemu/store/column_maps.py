"""Store and load a model's column maps, such as log, periodic and categorical transforms."""

import numpy as np

from bigemu.errors import unsupported
from bigemu.maths.columns.input_maps import Categorical, InputTransform, Log, Periodic
from bigemu.maths.columns.output_maps import LogOutput, OutputTransform
from bigemu.store.keys import KeyReader, KeyWriter


def put_input_transform(out: KeyWriter, transform: InputTransform) -> None:
    is_logged = out.arrays["coding/log_inputs"] = np.zeros(transform.n_inputs, bool)
    periodic = out.values["inputs/periodic"] = []
    categorical = out.values["inputs/categorical"] = []
    for column, own in transform.maps.items():
        if type(own) is Log:
            is_logged[column] = True
        elif type(own) is Periodic:
            periodic.append([column, own.period])
        elif type(own) is Categorical:
            categorical.append([column, list(own.labels), own.input_name])
        else:
            raise unsupported("input map", own, "The model format")


def get_input_transform(source: KeyReader) -> InputTransform:
    logs = InputTransform.of_logs(source.arrays["coding/log_inputs"])
    maps = dict(logs.maps)
    for column, period in source.values["inputs/periodic"]:
        maps[column] = Periodic(period)
    for column, labels, name in source.values["inputs/categorical"]:
        maps[column] = Categorical(tuple(labels), name)
    return InputTransform(logs.n_inputs, dict(sorted(maps.items())))


def put_output_transform(out: KeyWriter, transform: OutputTransform) -> None:
    is_logged = out.arrays["coding/log_outputs"] = np.zeros(transform.n_outputs, bool)
    for own, mask in transform.maps:
        if type(own) is not LogOutput:
            raise unsupported("output map", own, "The model format")
        is_logged |= mask


def get_output_transform(source: KeyReader) -> OutputTransform:
    return OutputTransform.of_logs(source.arrays["coding/log_outputs"])

"""Write the exports that every later C runtime must load. Run once for each binary format."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import bigemu
from bigemu.exports.binary import VERSION
from tests.exports.models import fitted

# For each version of the format, the models in its archive, and those that have no std.
KINDS = {
    1: ("quadratic", "patched", "zoned", "field", "swept", "constrained", "labelled", "masked"),
    2: ("skewed, masked", "column", "zoned", "swept"),
    3: ("skewed, bounded, lawful", "stepped", "stepped to next values", "column", "masked"),
    4: ("dear, skewed", "dear field", "dearest", "masked"),
}
WITHOUT_STD = {
    1: ("patched", "field"),
    2: ("zoned", "swept"),
    3: ("stepped", "column"),
    4: ("dearest",),
}


def main():
    target = Path(__file__).with_name(f"export-{VERSION}.tar.xz")
    if target.exists():
        raise SystemExit(f"{target.name} has been released, and must never change.")
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as folder:
        for kind in KINDS[VERSION]:
            emu, spelt, points, _ = fitted(kind)
            bigemu.export(emu, f"{scratch}/{kind}", std=kind not in WITHOUT_STD[VERSION])
            shutil.move(f"{scratch}/{kind}/model.bin", f"{folder}/{kind}.bin")
            mean, std = (v.reshape(len(points), -1)[::20] for v in emu.predict(spelt, True))
            np.savez(f"{folder}/{kind}.npz", X=points[::20], mean=mean, std=std)
        shutil.make_archive(str(target).removesuffix(".tar.xz"), "xztar", folder)


if __name__ == "__main__":
    main()

"""Memory for a large QIIME 2 table, and the time of look-ups in an annotated frame."""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import biom
import h5py
import numpy as np
from scipy import sparse

import zibrmix
from benchmarks import common

DENSITY = 0.05
LOOKUPS = 300
# A process of its own, so that making the files does not count.
READER = """
import sys, time, zibrmix
read = zibrmix.read_table
began = time.perf_counter()
table = read(sys.argv[1], taxonomy=sys.argv[2], rank="genus")
seconds = time.perf_counter() - began
(peak,) = (line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(seconds, peak, table.to_numpy().sum())
"""


def write_artifact(path, name, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0/metadata.yaml", "")
        archive.writestr(f"0/data/{name}", content)
    return path


def write_study(folder, n_features, n_samples):
    """Return the files of a table and its taxonomy, and the number of reads."""
    rng = np.random.default_rng(0)
    n_filled = int(DENSITY * n_features * n_samples)
    places = (rng.integers(n, size=n_filled) for n in (n_features, n_samples))
    counts = sparse.csr_matrix(
        (rng.integers(1, 500, n_filled), tuple(places)), (n_features, n_samples)
    )
    features = [f"{i:032x}" for i in range(n_features)]
    table = biom.Table(counts, features, [f"s{j}" for j in range(n_samples)])
    with h5py.File(folder / "table.biom", "w") as file:
        table.to_hdf5(file, "benchmark")
    lineages = "Feature ID\tTaxon\n" + "".join(
        f"{name}\td__B; p__P{i % 10}; c__C; o__O; f__F{i % 100}; g__G{i % 1000}\n"
        for i, name in enumerate(features)
    )
    content = (folder / "table.biom").read_bytes()
    return (
        write_artifact(folder / "table.qza", "feature-table.biom", content),
        write_artifact(folder / "taxonomy.qza", "taxonomy.tsv", lineages),
        counts.sum(),
    )


def main():
    arguments = common.start(__doc__)
    n_features, n_samples = (1000, 50) if arguments.quick else (20_000, 2000)
    with tempfile.TemporaryDirectory() as folder:
        table, taxonomy, reads = write_study(Path(folder), n_features, n_samples)
        command = [sys.executable, "-c", READER, table, taxonomy]
        seconds, peak_kib, total = map(float, subprocess.check_output(command).split())
        if total != reads:
            raise SystemExit(f"The genera have {total} reads, not {reads}.")
        annotated = zibrmix.read_table(table, taxonomy=taxonomy)
    bare = annotated.copy(deep=False)
    bare.attrs = {}
    results = {
        "Reading, and adding up by genus": f"{seconds:.1f} s",
        "Peak memory of that process": f"{peak_kib * 1024 / 1e6:.0f} MB",
    }
    for name, frame in (("with", annotated), ("without", bare)):
        took = common.seconds(lambda f=frame: [f.loc[i] for i in f.index[:LOOKUPS]], 5)
        results[f"{LOOKUPS} row look-ups, {name} the taxonomy"] = f"{took:.3f} s"
    common.report(
        "reading",
        [{"Step": step, "Cost": cost} for step, cost in results.items()],
        arguments,
        f"A `.qza` of {n_features:,} features by {n_samples:,} samples, {DENSITY:.0%} "
        f"filled. {common.hardware()}.",
    )


if __name__ == "__main__":
    main()

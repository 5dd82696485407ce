"""Time and memory for large tables, and the time of look-ups in an annotated frame."""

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
from benchmarks.helpers import common

DENSITY = 0.05
LOOKUPS = 300
# A process of its own, so that making the files does not count.
READER = """
import sys, time, zibrmix
read = zibrmix.read_table
began = time.perf_counter()
options = {"taxonomy": sys.argv[2], "rank": "genus"} if sys.argv[2:] else {}
table = read(sys.argv[1], **options)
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


def write_text(path, n_features, n_samples):
    """Return the file of a table with samples in rows, and the number of reads."""
    rng, reads = np.random.default_rng(0), 0
    with path.open("w") as file:
        print("sample", *(f"ASV{j}" for j in range(n_features)), sep=",", file=file)
        for i in range(n_samples):
            row = rng.integers(1, 500, n_features) * (rng.random(n_features) < DENSITY)
            print(f"s{i},{','.join(map(str, row.tolist()))}", file=file)
            reads += row.sum()
    return path, reads


def measure(name, n_features, n_samples, *files_and_reads):
    *files, reads = files_and_reads
    command = [sys.executable, "-c", READER, *files]
    seconds, peak_kib, total = map(float, subprocess.check_output(command).split())
    if total != reads:
        raise SystemExit(f"The table has {total} reads, not {reads}.")
    return {
        "File": name,
        "Features": f"{n_features:,}",
        "Samples": f"{n_samples:,}",
        "Seconds": f"{seconds:.2f}",
        "Peak MB": f"{peak_kib * 1024 / 1e6:.0f}",
    }


def main():
    arguments = common.start(__doc__)
    n_features, n_samples = (1000, 50) if arguments.quick else (20_000, 2000)
    shapes = [(n_features, n_samples), (n_features, n_samples // 10), (50 * n_features, 3)]
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(Path(folder), n_features, n_samples)
        rows = [measure("`.qza`, added up by genus", n_features, n_samples, *study)]
        for shape in shapes:
            rows.append(measure("CSV", *shape, *write_text(Path(folder, "t.csv"), *shape)))
        annotated = zibrmix.read_table(study[0], taxonomy=study[1])
    bare = annotated.copy(deep=False)
    bare.attrs = {}
    with_taxonomy, without = (
        common.seconds(lambda f=frame: [f.loc[i] for i in f.index[:LOOKUPS]], 5)
        for frame in (annotated, bare)
    )
    footnote = (
        f"Tables are {DENSITY:.0%} filled, and the peak is the whole process's. Looking up "
        f"a row takes {with_taxonomy / without:.1f} times as long with a taxonomy "
        f"attached. {common.hardware()}."
    )
    common.report("reading", rows, arguments, footnote)


if __name__ == "__main__":
    main()

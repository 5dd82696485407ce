"""Draw example.png."""

from pathlib import Path

import zibrmix

data = zibrmix.datasets.load_example()
results = zibrmix.ZIBRMixed.from_formula("y ~ treat + time | treat", data, "subject").fit()
results.plot_fit("time", by="treat").savefig(
    Path(__file__).with_name("example.png"), dpi=100
)
